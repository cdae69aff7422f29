"""The figures of a polarisation paper, each from one call of `polplot`.

Run `recipe_data.py` first, in an empty folder, and then this: `casa -c figures.py` or `python figures.py`.
"""

from casapolbias import polbias, polflux, polplot, polrm

polrm("spiral.fits", "spiral", rmrange=[-400, 400], products="all", bfield=True)
polplot("spiral", "optical.png", background="optical.fits", vectorcolor="#d55e00", distance="8Mpc")

polbias("line.fits", "line")
polplot("line", "channels.png", channel="2~10km/s", box="8,8,88,88", vectorscale="uniform", offsets=True)

polflux("quasar.fits", catalog="sources.csv", tablefile="quasar.csv", bandfile="quasar_band.csv")
polplot("quasar.csv", "depolarisation.png", kind="spectrum", spectralaxis="lambda2")

disk = {"inclination": 45, "positionangle": 110}
polflux("spiral.fits", rings="30,55,80arcsec", sectors=12, bandfile="sectors.csv", **disk)
polplot("sectors.csv", "rm_profile.png", kind="profile")

polflux("survey.fits", catalog="survey.csv", rmrange=[-300, 300], channelrows=False, bandfile="grid.csv")
polplot("grid.csv", "rm_grid.png", kind="rmgrid")
polplot("quasar.csv", "faraday.png", kind="spectrum", spectralaxis="depth")

polflux("core.fits", lags="auto", tablefile="angles.csv")
polplot("angles.csv", "structure.png", kind="structure")

polflux("dust.fits", ibins=10, tablefile="bins.csv")
polplot("bins.csv", "fraction.png", kind="fraction")
