"""The task `polflux`, from its apertures to its tables.

    task.py           the entry: checks the outputs, and writes the files
    sample.py         many images, measured one after the other
    measurement.py    one field: the steps from the image to the result, in order
    apertures.py      where to measure: regions, a catalogue, or bins of Stokes I
    rings.py          the rings and sectors of a profile
    table.py          the sums in each aperture and channel, and the columns of `rows`
    band.py           the means and fits over the channels of each aperture
    point_sources.py  the foreground and the total fluxes of a catalogue's sources
    dispersion.py     the dispersion of the angles, for `lags`
    flags.py          the column `flag`, and its warnings
    printout.py       the printed tables
    rm_table.py       the file `rmtable`

To find where a column is made, start at `FluxTable.rows` for `rows` and `tablefile`, or at `BandTable.rows`
for `band` and `bandfile`. The formulae are in `casapolbias.photometry`.
"""
