"""A simulated VLA observation of a radio galaxy at 2 to 4 GHz, whose true flux and RM are known.

One lobe is bright. The other peaks at the noise of a single channel. Run it in an empty folder, with
`casa -c wideband.py` or `python wideband.py`. Only the last part, from `tclean` on, is what you would
do with real data.
"""

import numpy as np
from casatasks import imstat, tclean
from casatools import ctsys, image, measures, simulator, table

from casapolbias import polflux, polplot, polrm

SIDE, CELL = 128, "2.5arcsec"
CENTRE = ["J2000", "12h00m00s", "40d00m00s"]
FIRST, WIDTH, CHANNELS = 2.032e9, 64e6, 32  # Hz
NOISE = 0.004  # Jy, of one visibility
FRACTION = 0.3
# Each lobe's centre and radius in pixels, its polarised flux in Jy, and its mean RM in rad/m².
BRIGHT, FAINT = (40, 74, 12, 0.004, 120), (82, 56, 18, 0.0018, -80)
TWIST, SCREEN = 0.06, 1.5  # the change of the angle (rad) and of the RM (rad/m²) for each pixel
REGION = "circle[[82pix,56pix],24pix]"  # the faint lobe


def make_sky(name: str) -> None:
    """The field turns across each lobe, behind a Faraday screen with a gradient. The spectrum is flat."""
    lambda2 = (299792458 / (FIRST + WIDTH * np.arange(CHANNELS))) ** 2
    total, polarised = np.zeros((2, SIDE, SIDE, CHANNELS), complex)
    for x0, y0, radius, flux, rm in (BRIGHT, FAINT):
        x, y = np.indices((SIDE, SIDE, 1))[:2] - np.reshape([x0, y0], (2, 1, 1, 1))
        lobe = np.exp(-((np.hypot(x, y) / radius) ** 6))
        lobe *= flux / lobe.sum()
        total += lobe / FRACTION
        polarised += lobe * np.exp(2j * (TWIST * x + (rm + SCREEN * y) * lambda2))
    sky = image()
    sky.fromarray(name, np.stack([total.real, polarised.real, polarised.imag, total.imag], axis=2))
    system = sky.coordsys()
    system.setdirection("J2000", refpix=[SIDE / 2] * 2, refval=" ".join(CENTRE[1:]), incr=f"-{CELL} {CELL}")
    system.setreferencepixel(0, "spectral")
    system.setreferencevalue(f"{FIRST}Hz", "spectral")
    system.setincrement(f"{WIDTH}Hz", "spectral")
    system.settelescope("EVLA")
    sky.setcoordsys(system.torecord())
    sky.setbrightnessunit("Jy/pixel")
    sky.done()


def observe(sky: str, vis: str) -> None:
    """Eight hours in the C configuration."""
    x, y, z, diameter = np.loadtxt(ctsys.resolve("alma/simmos/vla.c.cfg"), usecols=range(4)).T
    me, sm = measures(), simulator()
    sm.open(vis)
    names = [f"ea{n}" for n in range(len(x))]
    sm.setconfig("EVLA", x, y, z, diameter, [0.0], ["alt-az"], names, names, "global", me.observatory("VLA"))
    sm.setspwindow("S", f"{FIRST}Hz", f"{WIDTH}Hz", f"{WIDTH}Hz", nchannels=CHANNELS, stokes="RR RL LR LL")
    sm.setfeed("perfect R L")
    sm.setfield("galaxy", me.direction(*CENTRE))
    sm.setauto(0.0)
    sm.settimes("1200s", usehourangle=True, referencetime=me.epoch("utc", "2020/03/20/00:00"))
    sm.observe("galaxy", "S", starttime="-4h", stoptime="4h")
    sm.setvp(dovp=True, usedefaultvp=True)
    sm.predict(imagename=sky)
    sm.done()

    # The simulator's own noise leaves out the cross-hands, and with them Stokes Q and U.
    rows = table()
    rows.open(vis, nomodify=False)
    data = rows.getcol("DATA")
    real, imaginary = np.random.default_rng(1).normal(0, NOISE, (2, *data.shape))
    for column in ("DATA", "CORRECTED_DATA"):
        rows.putcol(column, data + real + 1j * imaginary)
    rows.done()


make_sky("galaxy.sky")
observe("galaxy.sky", "galaxy.ms")

tclean(
    vis="galaxy.ms",
    imagename="galaxy",
    specmode="cube",
    stokes="IQUV",
    imsize=SIDE,
    cell=CELL,
    weighting="briggs",
    robust=0.25,  # CLEAN barely touches the faint lobe, so its flux needs a nearly Gaussian dirty beam
    uvtaper="8arcsec",
    mask=[REGION, "circle[[40pix,74pix],18pix]"],
    niter=100000,
    nmajor=1,
    cyclefactor=0.1,
    threshold="0.08mJy",
    interpolation="nearest",
    pbcor=True,
)
inputs = {"imagename": "galaxy.image.pbcor", "pbimage": "galaxy.pb", "rmrange": [-500, 500]}
polrm(outfile="galaxy", products="all", bfield=True, **inputs)
polplot("galaxy", "galaxy.pdf", background="rm", vectorscale="uniform", contourcolor="0.2", offsets=True)
[spectral] = polflux(region=REGION, tablefile="galaxy.csv", **inputs)["band"]
polplot(prefix="galaxy.csv", plotfile="galaxy.spectrum.pdf", kind="spectrum")

del inputs["rmrange"]
[adaptive] = polflux(region=REGION, method="adaptive", **inputs)["band"]
print(f"true:     {1e3 * FAINT[3]:.2f} mJy")
for product in ("peak", "poli"):
    print(f"{product}:     {1e3 * imstat(f'galaxy.{product}', region=REGION)['flux'][0]:.2f} mJy")
for method, band in (("adaptive", adaptive), ("spectral", spectral)):
    print(f"{method}: {1e3 * band['flux']:.2f} +/- {1e3 * band['flux_error']:.2f} mJy")
