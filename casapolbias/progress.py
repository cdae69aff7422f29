"""The progress bar of a long pass through a cube."""

from tqdm import tqdm


def progress(task: str, pixels: int) -> tqdm:
    """A progress bar over this many pixels. It shows only on a terminal."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(desc=task, total=pixels, disable=None, leave=False, bar_format=layout)
