"""The directions that a band predicts for its channels, as a layer of the cube.

They need all channels of a pixel, and the estimators need whole planes of one channel. So they are worked
out in a pass of their own, and wait in a scratch file.
"""

from __future__ import annotations

import os
import tempfile
from typing import Sequence

import numpy as np

from ..engine.engine import Engine
from ..engine.scratch import ScratchLayer
from ..imaging.window import Window
from ..io.disk import require_space
from ..jobs.band import DirectionsJob
from ..jobs.maps import EstimatorJob
from ..progress import progress


def with_directions(
    engine: Engine, job: EstimatorJob, channels: Sequence[int], windows: Sequence[Window], folder: str
) -> Engine:
    """An engine on which the job can run over these channels and windows. Its file goes into `folder`.

    If the job's method needs no band, that is the engine itself.
    """
    if (wideband := job.settings.wideband) is None:
        return engine
    run_of = dict(zip(wideband.models, wideband.runs.of_channel.tolist()))
    runs = sorted({run_of[channel] for channel in channels if channel in run_of})
    place = {run: number for number, run in enumerate(runs)}
    stored = {channel: place[run] for channel, run in run_of.items() if run in place}
    bounds = engine.cube.bounds
    descriptor, path = tempfile.mkstemp(dir=folder, prefix="directions-")
    os.close(descriptor)
    if runs:
        margin = max(job.margin_of_directions(wideband.models[c]) for c in channels if c in run_of)
        needed = [window.grown(margin, bounds) for window in windows]
        require_space(folder, [size := 4 * len(runs) * bounds.size], "the directions that the band predicts")
        os.truncate(path, size)
        with progress("directions", Window.around(needed).size) as bar:
            for window, phases in engine.map(DirectionsJob(wideband, runs), list(wideband.models), needed):
                for number, phase in enumerate(phases):  # a map of the whole file would count as memory
                    offset = 4 * (number * bounds.shape[0] + window.y0) * bounds.shape[1]
                    rows = np.memmap(path, np.float32, "r+", offset, (len(phase), bounds.shape[1]))
                    rows[:, window.x0 : window.x1] = phase
                bar.update(window.size)
    return engine.changed({"predicted": ScratchLayer(path, bounds.shape, stored)}, wideband.models)
