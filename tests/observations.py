"""Small simulated ALMA observations, for tests on images from a real `tclean`."""

import numpy as np

from casapolbias.casa.startup import casatools

RA, DEC = 180.0, -30.0
FREQUENCY = 100e9  # the primary beam is 58 arcsec wide there
_ANTENNAS, _RADIUS = 20, 130.0  # metres; the beam is about 3 arcsec wide


def observe(vis, pointings=((0, 0),), channels=1, width=1e9, source=(0.0, 0.0, 0.0), noise=0.01, seed=1):
    """Noise, and a point source of this I, Q and U in Jy in the middle of the first pointing.

    Pointings are offsets in arcsec. Stokes Q, U and V get the same noise as I.
    """
    tools, rng = casatools(), np.random.default_rng(seed)
    me, sm = tools.measures(), tools.simulator()
    place = _RADIUS * rng.random(_ANTENNAS) ** 0.8 * np.exp(2j * np.pi * rng.random(_ANTENNAS))
    names = [f"A{n}" for n in range(_ANTENNAS)]
    sm.open(vis)
    x, y, z, dishes = place.real, place.imag, np.zeros(_ANTENNAS), np.full(_ANTENNAS, 12.0)
    sm.setconfig("ALMA", x, y, z, dishes, [0.0], ["alt-az"], names, names, "local", me.observatory("ALMA"))
    sm.setspwindow(
        "band", f"{FREQUENCY}Hz", f"{width}Hz", f"{width}Hz", nchannels=channels, stokes="RR RL LR LL"
    )
    sm.setfeed("perfect R L")
    sm.setauto(0.0)
    sm.setlimits(shadowlimit=1.0, elevationlimit="8deg")
    sm.settimes("300s", usehourangle=True, referencetime=me.epoch("utc", "2020/03/20/00:00"))
    for n, (east, north) in enumerate(pointings):
        ra, dec = RA + east / 3600 / np.cos(np.radians(DEC)), DEC + north / 3600
        sm.setfield(f"field{n}", me.direction("J2000", f"{ra}deg", f"{dec}deg"))
    for hour in (-3, -1.5, 0, 1.5):
        for n in range(len(pointings)):
            start = 3600 * hour + 900 * n
            sm.observe(f"field{n}", "band", starttime=f"{start}s", stoptime=f"{start + 900}s")
    sm.done()

    rows = tools.table()
    rows.open(vis, nomodify=False)
    real, imaginary = rng.normal(0, noise, (2, *rows.getcol("DATA").shape))
    i, q, u = source
    data = (
        real
        + 1j * imaginary
        + np.multiply.outer([[i], [q + 1j * u], [q - 1j * u], [i]], rows.getcol("FIELD_ID") == 0)
    )
    for column in ("DATA", "CORRECTED_DATA"):
        rows.putcol(column, data)
    rows.done()
    return vis
