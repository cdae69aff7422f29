"""The steps of docs/guide/tutorial.md: from ALMA visibilities of a disk to a figure and a table.

Run `disk_data.py` first, in an empty folder, and then this: `casa -c disk.py` or `python disk.py`.
"""

from casatasks import tclean

from casapolbias import polbias, polflux, polplot

DISK = "ellipse[[16h26m00s,-24d30m00s],[2.6arcsec,1.9arcsec],130deg]"
summary = tclean(
    vis="disk.ms",
    imagename="disk",
    stokes="IQUV",
    imsize=432,
    cell="0.06arcsec",
    weighting="briggs",
    mask=DISK,
    niter=100000,
    threshold="0.02mJy",
    pbcor=True,
)

result = polbias("disk.image.pbcor", "disk", products="all")
print(result["method"], "because", result["reason"])
print(f"noise {1e6 * result['sigma0'][0]:.1f} uJy/beam, blank sky at {result['blankmean'][0]:+.2f} sigma")
print("warnings:", result["warnings"])

polplot("disk", "disk_check.png", kind="check", box="136,136,296,296")

polplot("disk", "disk_map.png")

polplot(
    "disk",
    "disk_alma.png",
    background="I",
    colormap="inferno",
    colorscale="sqrt",
    contourlevels="none",
    vectorscale="uniform",
    step="nyquist",
    offsets=True,
    distance="140pc",
    scalebar="100au",
    tablefile="vectors.csv",
)

polflux("disk.image.pbcor", region=DISK, tablefile="disk.csv")
polflux("disk.image.pbcor", region=DISK, method="none", tablefile="uncorrected.csv")

edges = "0,0.3,0.6,0.9,1.2,1.5,1.8,2.1arcsec"
polflux("disk.image.pbcor", rings=edges, inclination=45, positionangle=130, tablefile="rings.csv")
polplot("rings.csv", "disk_profile.png", kind="profile", distance="140pc")
