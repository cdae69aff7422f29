"""`make demo`: polbias on the paper's model sky, or on the image that IMAGE names."""

from __future__ import annotations

import logging
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from astropy.io import fits

from casapolbias import PolbiasError, polbias, polflux, polplot
from casapolbias.__main__ import summary

from .model_sky import SIGMA, model_sky

FOLDER = Path("output/demo")


def main() -> None:
    logging.basicConfig(format="Warning: %(message)s")
    FOLDER.mkdir(parents=True, exist_ok=True)
    own = os.environ.get("IMAGE")
    image, prefix = own or _write_model(FOLDER / "model.fits"), FOLDER / ("image" if own else "model")
    print("\n".join(summary(polbias(image, prefix, overwrite=True))))

    logging.disable()  # the other tasks would repeat the warnings
    for kind in ("map", "check"):
        print("Wrote", polplot(prefix, kind=kind, overwrite=True)["outputs"]["plotfile"])
    with redirect_stdout(None):
        rows = {"uncorrected": polflux(image, method="none")["rows"], "corrected": polflux(image)["rows"]}

    print(f"\nPolarised flux of the whole map, in {rows['corrected'][0]['unit']}")
    truth = None if own else np.abs(model_sky()).sum()
    if truth:
        print(f"  {'true':<12}{truth:>10.6g}")
    for name, channels in rows.items():
        flux = np.mean([row["flux"] for row in channels if row["flux"] is not None] or np.nan)
        excess = f"  {flux / truth - 1:+.1%}" if truth else ""
        print(f"  {name:<12}{flux:>10.6g}{excess}{'  (mean of the channels)' * (len(channels) > 1)}")


def _write_model(path: Path) -> Path:
    sky = model_sky()
    planes = np.array([sky.real, sky.imag]) + np.random.default_rng(2017).normal(0, SIGMA, (2, *sky.shape))
    header = fits.Header({"BUNIT": "Jy/pixel", "OBJECT": "Model sky", "EQUINOX": 2000.0})
    axes = [("RA---SIN", 180.0, -1e-3, 201), ("DEC--SIN", 30.0, 1e-3, 201), ("STOKES", 2.0, 1.0, 1)]
    for n, axis in enumerate(axes, 1):
        header.update(zip((f"{key}{n}" for key in ("CTYPE", "CRVAL", "CDELT", "CRPIX")), axis))
    fits.writeto(path, planes.astype(np.float32), header, overwrite=True)
    return path


if __name__ == "__main__":
    try:
        main()
    except PolbiasError as error:
        sys.exit(f"Error: {error}")
