"""The tasks. Generated from task_xml/source/ by tools/generate.py: edit those."""

from __future__ import annotations

from os import PathLike
from typing import Any, Sequence

from ..casa.prompt import casa_task
from .call import call

__all__ = ["polbias", "polflux", "polplot", "polrm"]


@casa_task
def polbias(
    imagename: str | PathLike | Sequence[str | PathLike] = "",
    outfile: str | PathLike = "",
    *,
    products: str | Sequence[str] = ["poli", "pola"],
    region: str | dict = "",
    box: str | Sequence[int] = "",
    chans: str | int | Sequence[int] = "",
    mask: str = "",
    stretch: bool = False,
    snrcut: float | str = "",
    icut: str | float = "",
    bfield: bool = False,
    outformat: str = "casa",
    overwrite: bool = False,
    method: str = "auto",
    boxsize: int = 5,
    cfactor: float = 1.2,
    angleimage: str | float = "",
    rmrange: Sequence[float] | str = "",
    smoothto: str | Sequence[str] | dict = "",
    sigma: str | float | Sequence[float] | Sequence[str] = "",
    showall: bool = False,
    angleerrcut: str | float = "",
    anglemode: str = "auto",
    guide: bool = True,
    commonbeam: str | Sequence[str] | dict = "",
    binchans: int | str = 1,
    derotate: float | str = "",
    baseline: str | Sequence[str] = "",
    leakage: float | str = 0.0,
    sigmau: str | float | Sequence[float] | Sequence[str] = "",
    noisecorrelation: str | float = "",
    pbimage: str | PathLike = "",
    noiseregion: str | Sequence[int] | dict = "",
    noisechans: str | int | Sequence[int] = "",
    inputstokes: str = "",
    frequencies: str | float | Sequence[float] | Sequence[str] = "",
    inputbeam: str | Sequence[str] | dict = "",
    parallel: bool | str = False,
) -> dict[str, Any]:
    """Polarised intensity and angle without the noise bias.

    Makes maps of the linear polarisation from Stokes Q and U. Unlike sqrt(Q^2 + U^2), the intensity
    averages to zero on blank sky, so it may be summed and smoothed. It has negative pixels: keep
    them, since clipping would bring the bias back.

    region, box, chans and mask choose only what is written. The noise and each pixel's neighbours
    come from the whole plane. Errors count the noise, and leakage if it is given.

    Parameters
    ----------
    imagename
        One image that holds Stokes Q and U, and perhaps I and V, or a list of images in any order:
        CASA, FITS or MIRIAD. 'file.fits[STOKES Q]' or 'file.fits[2]' names an extension.
    outfile
        Each product is written to <outfile>.<product>, such as m51.poli.
    products
        poli: intensity. pola: angle. polf: fraction. polierr, polaerr, polferr: their errors.
        noise: a map of the noise without the signal. rms: the noise level that was used. snr: poli
        / polierr. 'all': all that the input allows. Choices: poli, pola, polf, polierr, polaerr,
        polferr, noise, rms, snr, all.
    region
        CRTF text, a region file, a region record or the name of a region in the image. The outputs
        are cropped to it and masked outside it.
    box
        A rectangle in pixels, 'blcx,blcy,trcx,trcy', or several in a row for their union. Not
        together with region.
    chans
        Channels, counted from 0, as in '3', '3~8', '3~8;12' or '>=3'. If empty, all.
    mask
        A lattice expression such as '"m51.pb">0.2', or an image that is at least 0.5 where pixels
        are kept. The outputs are masked elsewhere.
    stretch
        Stretch the mask along its axes of length 1, to fit the image.
    snrcut
        Mask pola, polf and their errors where snr is below this; 0 and '' keep all. poli is never
        cut, since that would bias its sums. The fractions that pass a cut are too high on average,
        so take mean fractions from polflux.
    icut
        Mask pola, polf and their errors where Stokes I is below this level, such as '0.1mJy/beam',
        a number in I's unit, or '5sigma' for five times the local noise of I.
    bfield
        Turn pola by 90 degrees, from the electric vector to the magnetic field. The header keyword
        BFIELD records it.
    outformat
        'fits' writes <outfile>.<product>.fits.
    overwrite
        Replace outputs that exist, once all the new ones are whole.
    method
        'auto' takes the published modified median filter, 'mmf', where each pixel has its own
        noise, and 'adaptive' where neighbours share it, as on VLA and ALMA images. On a wideband
        cube of continuum it takes 'spectral', which finds the angle from the other channels. The
        rest correct each pixel alone, for comparison with older work: 'wk' is what immath does with
        sigma, and 'none' is sqrt(Q^2 + U^2). Choices: auto, adaptive, mmf, none, wk, signed-wk,
        mas, ml, polco, median, bayes, known-angle, comb, spectral.
    boxsize
        The side of the box of 'mmf', in pixels: odd, from 3 to 101.
    cfactor
        'signed-wk' subtracts (C sigma)^2 from the squared intensity. This is C; NOD2 uses 1.2.
    angleimage
        For 'known-angle': an image of the polarisation angle, or one angle such as '33deg'.
    rmrange
        The rotation measures that 'spectral' searches, as [low, high] in rad/m2. If empty, from
        -1000 to 1000, and further where a source shows such an RM. A narrower range finds fainter
        sources.
    smoothto
        A width such as '60arcsec', or a beam such as ['60arcsec', '45arcsec', '30deg']. The
        intensity is smoothed to it after the correction, so no polarised flux cancels. The angle
        and the RM, with their errors and cuts, come from the smoothed Q and U. sigma refers to the
        input, before smoothing.
    sigma
        A level such as '20uJy/beam', a number in the image's unit, a list with one for each channel
        of the image, a text file with such a level on each line, or a noise image. That may hold
        variances, if its unit or the name of its FITS extension says so. If empty, the noise is
        measured in each channel and followed across the map.
    showall
        If True, inp lists the parameters below this one too. It always lists those that you have
        changed. They take effect whether they are listed or not.
    angleerrcut
        Mask pola, polf and their errors where the angle's error is above this, such as '10deg' or a
        number of degrees.
    anglemode
        'pixel' is the angle of the pixel's own Q and U. 'filtered' is the angle from its
        surroundings, which is less noisy but misses fine structure. 'auto' is 'filtered', except
        that 'adaptive' and 'spectral' give a pixel of S/N 3 or more its own angle. polaerr
        describes the angle that is given.
    guide
        If True, 'adaptive' looks for small polarised sources only where Stokes I shows emission,
        which lowers the noise of blank sky. Stokes I is not used, and the log says so, if it has
        another grid or beam, or if there is clear polarised structure where it is empty.
    commonbeam
        A width such as '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Q, U and I
        are smoothed to it before the correction, as a coarser telescope would see them: use it to
        compare two bands. Channels with a larger beam are left out. If empty, polbias and polflux
        do not smooth. polrm then takes the smallest beam that covers those of all channels, and
        leaves out any channel whose beam is far larger than the rest.
    binchans
        Average the Stokes planes over this many channels before the correction, from the first
        chosen channel on, or over 'all' that are chosen. Use it for a faint line whose angle is the
        same in all channels. sigma and noisechans refer to the channels before averaging. The
        result's bins lists the channels of each average.
    derotate
        Correct the angles for this rotation measure, in rad/m2, or for an image of it. They are
        masked where that image is masked. The error of the RM is not counted.
    baseline
        'constant', 'plane', 'rows', 'columns', or a list of these. It is fitted on the blank sky of
        each channel, and subtracted first of all. Use it on single-dish maps with an offset, a tilt
        or scanning stripes. It also removes a real foreground of that shape.
    leakage
        The share of Stokes I that may have leaked into Q and U, as 0.001 or '0.1%', or an image of
        such shares. It is added in quadrature to the errors, and is not subtracted from the data.
        In a wide band it counts only near an RM of 0.
    sigmau
        The noise of U in the same forms as sigma, where it differs from that of Q.
    noisecorrelation
        The distance over which pixels share their noise: the FWHM of its autocorrelation, in pixels
        or as an angle such as '2.5arcsec'. 0 means independent pixels. Needed only where there is
        no blank sky to measure it on.
    pbimage
        The primary beam by which the input was divided. The noise then rises as 1/pb, and sigma is
        its level where pb is 1. If empty, X.pb beside X.image.pbcor is used where the noise follows
        it, unless sigma or noiseregion is given.
    noiseregion
        A region of blank sky, in any form that region or box takes. If empty, blank sky is found in
        the whole plane.
    noisechans
        Written as chans, such as '0~9,50~59'. All other channels take their noise from these. If
        empty, each channel shows its own noise, unless a line fills it.
    inputstokes
        One letter for each input plane, in order, such as 'QU' or 'IQU'. Needed only where the
        Stokes labels are missing or wrong.
    frequencies
        A list, or a text file with one on each line, as RM-Tools reads it. In Hz, unless a unit is
        given, as in '1.4GHz'. Give one for every channel of the input, rising or falling. Files
        that each hold a plane become a cube, in the order of their list or of the numbers in their
        names.
    inputbeam
        The beam of all channels of an input whose header has none, or a wrong one: a width such as
        '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Nothing is smoothed.
    parallel
        True starts a local Dask cluster. An address such as 'tcp://node:8786', or a Dask Client,
        uses one whose workers see the same files. False uses threads of this process.

    Returns
    -------
    A dict of plain values: method (the one used), reason, outputs (product to path), warnings,
    unit, version, channels, and a list for each of sigma (the median over the map), sigmacentre (at
    its middle), sigmasource (what it was measured on), noisecorrelation (pixels) and blankmean (the
    mean of blank sky in the result, in sigma), with None where it is not known. sigma0 is the noise
    where the primary beam is 1, for every channel of the image; give it as sigma to repeat the run.

    Examples
    --------
    polbias(imagename='m51.image', outfile='m51')
    polbias(imagename='m51.image', outfile='m51', products='all', snrcut=3, overwrite=True)
    """
    return call("polbias", locals())


@casa_task
def polflux(
    imagename: str | PathLike | Sequence[str | PathLike] = "",
    *,
    region: str | dict | Sequence[str] = "",
    box: str | Sequence[int] = "",
    catalog: str | PathLike = "",
    rings: str | float | Sequence[float] | Sequence[str] = "",
    center: str | Sequence[float] | Sequence[str] = "",
    inclination: str | float = "0deg",
    positionangle: str | float = "0deg",
    sectors: str | int | Sequence[float] | Sequence[str] = "",
    ibins: str | int | Sequence[float] | Sequence[str] = "",
    lags: str | Sequence[float] | Sequence[str] = "",
    chans: str | int | Sequence[int] = "",
    tablefile: str | PathLike = "",
    bandfile: str | PathLike = "",
    overwrite: bool = False,
    method: str = "auto",
    boxsize: int = 5,
    cfactor: float = 1.2,
    angleimage: str | float = "",
    rmrange: Sequence[float] | str = "",
    commonbeam: str | Sequence[str] | dict = "",
    leakage: float | str = 0.0,
    sigma: str | float | Sequence[float] | Sequence[str] = "",
    showall: bool = False,
    separate: bool = False,
    catalogcolumns: str | Sequence[str] = "",
    aperturemask: str = "",
    rmtable: str | PathLike = "",
    channelrows: bool = True,
    confidence: float = 0.95,
    guide: bool = True,
    smoothto: str | Sequence[str] | dict = "",
    binchans: int | str = 1,
    derotate: float | str = "",
    baseline: str | Sequence[str] = "",
    sigmau: str | float | Sequence[float] | Sequence[str] = "",
    noisecorrelation: str | float = "",
    pbimage: str | PathLike = "",
    noiseregion: str | Sequence[int] | dict = "",
    noisechans: str | int | Sequence[int] = "",
    inputstokes: str = "",
    frequencies: str | float | Sequence[float] | Sequence[str] = "",
    inputbeam: str | Sequence[str] | dict = "",
) -> dict[str, Any]:
    """Polarised flux densities and profiles, without the noise bias.

    Sums the corrected polarised intensity and Stokes I, Q, U and V over regions or rings, or
    measures them at the positions of a catalogue, in each channel, with errors that count the
    correlation of the noise. It prints a table. Give it the Stokes images, not the outputs of
    polbias. Several images that each hold Q and U are a sample, and give one table, unless they are
    channels or bands of one field.

    flux is the sum of all polarised emission, whatever its angle, and flux_low to flux_high is its
    95% interval. netflux adds Q and U first, as one large beam would, so different angles cancel.
    It is the better measure of a compact source, and netflux_high is the upper limit of an
    undetected one. An aperture is a region, a ring, a source or a bin of Stokes I. rows has one row
    for each aperture and channel, and band one for each aperture, from all channels together.
    Errors count the noise, and leakage if it is given.

    Parameters
    ----------
    imagename
        One image that holds Stokes Q and U, and perhaps I and V, or a list of images in any order:
        CASA, FITS or MIRIAD. 'file.fits[STOKES Q]' or 'file.fits[2]' names an extension.
    region
        CRTF text, a CRTF or DS9 file, a region record or the name of a region in the image, or a
        list of these for a row each. The shapes in one file form one region, unless separate is
        set. If empty, the whole image.
    box
        A rectangle in pixels, 'blcx,blcy,trcx,trcy', or several in a row for their union. Not
        together with region.
    catalog
        A CSV, ECSV, FITS or VOTable file with the columns ra and dec (J2000, in degrees or
        sexagesimal) or x and y (pixels from 0), and perhaps name. Each position is measured as a
        point source, but where Stokes I is resolved, flux, iflux and fraction are those of the
        whole source. The result's stack has the mean flux of all sources. Not together with region,
        box or rings.
    rings
        The edges of the rings along the major axis, as in '0,0.5,1,2arcsec', or [0, 5, 10] in
        pixels. One width, such as '0.5arcsec' or '5pix', gives as many rings as fit on the image.
        With region or box, only the pixels inside that count.
    center
        Pixels, as in [64, 64] or '64pix,64pix', or a position, as in '150.25deg,-30.5deg' or
        '10h01m00s -30d30m00s'. If empty, the reference pixel, or the middle if that is off the
        image.
    inclination
        The inclination of the disk, as an angle or a number of degrees. 0 is face-on.
    positionangle
        The position angle of the major axis, from north through east, as an angle or a number of
        degrees.
    sectors
        A number of equal sectors, or their edges in degrees, as in [-45, 45, 135]. Azimuths lie in
        the disk's plane, and run from positionangle in the same sense. If empty, whole rings.
    ibins
        Apertures by the brightness of Stokes I, for the slope of the fraction against it: a number
        of logarithmic bins from 5 sigma to the peak, or their edges, as in '5,10,30,100sigma'. With
        region or box, only the pixels inside that count.
    lags
        Asks for the dispersion of the angles in each region, from their structure function. Give
        the shortest and the longest distance of the fit, as in '2,4beam', '1,3arcsec' or [8, 16] in
        pixels. 'auto' is 2 to 4 beams. The shortest must exceed the size of the turbulent cells:
        check that with polplot(kind='structure').
    chans
        Channels, counted from 0, as in '3', '3~8', '3~8;12' or '>=3'. If empty, all.
    tablefile
        A CSV file for the result's rows: one for each aperture and channel.
    bandfile
        A CSV file to write the result's band to, with one row for each aperture.
    overwrite
        Replace outputs that exist, once all the new ones are whole.
    method
        'auto' takes the published modified median filter, 'mmf', where each pixel has its own
        noise, and 'adaptive' where neighbours share it, as on VLA and ALMA images. On a wideband
        cube of continuum it takes 'spectral', which finds the angle from the other channels. The
        rest correct each pixel alone, for comparison with older work: 'wk' is what immath does with
        sigma, and 'none' is sqrt(Q^2 + U^2). Choices: auto, adaptive, mmf, none, wk, signed-wk,
        mas, ml, polco, median, bayes, known-angle, comb, spectral.
    boxsize
        The side of the box of 'mmf', in pixels: odd, from 3 to 101.
    cfactor
        'signed-wk' subtracts (C sigma)^2 from the squared intensity. This is C; NOD2 uses 1.2.
    angleimage
        For 'known-angle': an image of the polarisation angle, or one angle such as '33deg'.
    rmrange
        The rotation measures that the band and 'spectral' search, as [low, high] in rad/m2. If
        empty, all that the channel width allows. A narrower range finds fainter sources.
    commonbeam
        A width such as '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Q, U and I
        are smoothed to it before the correction, as a coarser telescope would see them: use it to
        compare two bands. Channels with a larger beam are left out. If empty, polbias and polflux
        do not smooth. polrm then takes the smallest beam that covers those of all channels, and
        leaves out any channel whose beam is far larger than the rest.
    leakage
        The share of Stokes I that may have leaked into Q and U, as 0.001 or '0.1%', or an image of
        such shares. It is added in quadrature to the errors, and is not subtracted from the data.
        In a wide band it counts only near an RM of 0.
    sigma
        A level such as '20uJy/beam', a number in the image's unit, a list with one for each channel
        of the image, a text file with such a level on each line, or a noise image. That may hold
        variances, if its unit or the name of its FITS extension says so. If empty, the noise is
        measured in each channel and followed across the map.
    showall
        If True, inp lists the parameters below this one too. It always lists those that you have
        changed. They take effect whether they are listed or not.
    separate
        Measure each shape of the region files on its own, under the name of its label. The result's
        stack has their mean flux.
    catalogcolumns
        The headings of the two coordinates, and perhaps of the names, as in ['RA_fit', 'DEC_fit',
        'Source']. Needed only where they are not recognised, or to choose among several. They are
        taken for right ascension and declination, unless they name pixels or another frame, as
        x_fit and GLON_fit do.
    aperturemask
        A lattice expression such as '"m51.pb">0.2', or an image that is at least 0.5 where pixels
        count. It is stretched along its axes of length 1. A mask on the polarised intensity itself
        brings the bias back: use Stokes I.
    rmtable
        A FITS file for the apertures that have an RM, in the RMTable standard (Van Eck et al.
        2023).
    channelrows
        False leaves the result's rows empty and gives only band, which saves time and memory on a
        large catalogue.
    confidence
        The probability that flux_low to flux_high holds the true flux, and netflux_low to
        netflux_high the true net flux. It must be at least 0.65.
    guide
        If True, 'adaptive' looks for small polarised sources only where Stokes I shows emission,
        which lowers the noise of blank sky. Stokes I is not used, and the log says so, if it has
        another grid or beam, or if there is clear polarised structure where it is empty.
    smoothto
        A width such as '60arcsec', or a beam such as ['60arcsec', '45arcsec', '30deg']. The
        intensity is smoothed to it after the correction, so no polarised flux cancels. The angle
        and the RM, with their errors and cuts, come from the smoothed Q and U. sigma refers to the
        input, before smoothing.
    binchans
        Average the Stokes planes over this many channels before the correction, from the first
        chosen channel on, or over 'all' that are chosen. Use it for a faint line whose angle is the
        same in all channels. sigma and noisechans refer to the channels before averaging. The
        result's bins lists the channels of each average.
    derotate
        Correct the angles for this rotation measure, in rad/m2, or for an image of it. They are
        masked where that image is masked. The error of the RM is not counted.
    baseline
        'constant', 'plane', 'rows', 'columns', or a list of these. It is fitted on the blank sky of
        each channel, and subtracted first of all. Use it on single-dish maps with an offset, a tilt
        or scanning stripes. It also removes a real foreground of that shape.
    sigmau
        The noise of U in the same forms as sigma, where it differs from that of Q.
    noisecorrelation
        The distance over which pixels share their noise: the FWHM of its autocorrelation, in pixels
        or as an angle such as '2.5arcsec'. 0 means independent pixels. Needed only where there is
        no blank sky to measure it on.
    pbimage
        The primary beam by which the input was divided. The noise then rises as 1/pb, and sigma is
        its level where pb is 1. If empty, X.pb beside X.image.pbcor is used where the noise follows
        it, unless sigma or noiseregion is given.
    noiseregion
        A region of blank sky, in any form that region or box takes. If empty, blank sky is found in
        the whole plane.
    noisechans
        Written as chans, such as '0~9,50~59'. All other channels take their noise from these. If
        empty, each channel shows its own noise, unless a line fills it.
    inputstokes
        One letter for each input plane, in order, such as 'QU' or 'IQU'. Needed only where the
        Stokes labels are missing or wrong.
    frequencies
        A list, or a text file with one on each line, as RM-Tools reads it. In Hz, unless a unit is
        given, as in '1.4GHz'. Give one for every channel of the input, rising or falling. Files
        that each hold a plane become a cube, in the order of their list or of the numbers in their
        names.
    inputbeam
        The beam of all channels of an input whose header has none, or a wrong one: a width such as
        '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Nothing is smoothed.

    Returns
    -------
    A dict with the keys of polbias, and rows: a dict for each aperture and channel with region,
    name, channel, frequency (Hz), unit, npixels, nbeams, flag, flux_low, flux_high, netflux_low,
    netflux_high, the aperture's place, and flux, iflux, qflux, uflux, vflux, netflux, angle
    (degrees), fraction and netfraction, each with its *_error. band has a dict for each aperture,
    with the means of flux and iflux over the channels and their ratio, and what the band as a whole
    gives: netflux with its interval, netfraction, snr, rm, angle, pitch, misfit, spectral_index,
    rm_dispersion and fraction0, or for a line integral and iintegral. With catalog or separate,
    stack has a dict for each channel, with count, mean, rms and their errors, and band_stack has
    the count and mean of the band. With ibins, slope has a dict for each channel, with alpha, and
    the fraction at a reference level. Rings add qphi and uphi. With lags, the rows have dispersion,
    and structure has the curve of each. For a sample, images has the keys of polbias for each
    image. None stands for what is not known.

    Examples
    --------
    polflux(imagename='m51.image', region='circle[[64pix,64pix],20pix]', tablefile='m51.csv')
    polflux(imagename='m51.image', catalog='sources.csv', tablefile='limits.csv')
    polflux(imagename='m51.image', rings='10arcsec', inclination='47deg', positionangle='138deg')
    """
    return call("polflux", locals())


@casa_task
def polplot(
    prefix: str | PathLike = "",
    plotfile: str | PathLike = "",
    *,
    kind: str = "map",
    background: str | PathLike = "poli",
    colorrange: str | Sequence[str] | Sequence[float] = "",
    colormap: str = "",
    colorscale: str = "auto",
    contourlevels: str | float | Sequence[str] | Sequence[float] = "",
    contourcolor: str = "",
    vectorcolor: str = "",
    offsets: bool = False,
    scalebar: str = "",
    distance: str = "",
    aperture: str | Sequence[str] = "",
    quantity: str = "auto",
    contourimage: str | PathLike = "",
    spectralaxis: str = "auto",
    imagename: str | PathLike | Sequence[str | PathLike] = "",
    inputstokes: str = "",
    channel: int | str | Sequence[int] = "",
    box: str | Sequence[int] = "",
    view: str | dict = "",
    title: str = "",
    step: int | str = 0,
    bfield: bool = False,
    vectorscale: str = "poli",
    vectorlength: str | float = "",
    vectorkey: str | float = "",
    snrcut: float = 3.0,
    icut: str | float = "",
    tablefile: str | PathLike = "",
    regionfile: str | PathLike = "",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Figures and vector lists from the outputs of the other tasks.

    Draws a map of a polbias or polrm run with contours of Stokes I and polarisation vectors, a page
    that checks the correction, or a spectrum or profile from a table of polflux. It needs
    matplotlib and reproject, but no display. casapolbias.polplot_axes draws the same map onto an
    Axes of your own.

    Parameters
    ----------
    prefix
        The outfile of a polbias or polrm run that wrote at least poli, and pola for vectors. For a
        figure of fluxes, the tablefile of polflux. 'rmgrid' takes its bandfile, and a profile
        either.
    plotfile
        The figure. Its suffix sets the format: .png, .pdf, .svg or .eps. If no output is named at
        all, <prefix>.<kind>.png.
    kind
        'map' is a figure for a paper. 'check' shows the uncorrected and corrected maps, and their
        blank sky against a Gaussian. 'spectrum' and 'profile' draw a table of polflux against its
        channels, or its rings and sectors. 'fraction' draws a table of ibins against Stokes I, with
        the fitted slope. 'structure' draws a table of lags, with its fit. 'rmgrid' draws a
        catalogue's RMs on the sky. Choices: map, check, spectrum, profile, fraction, structure,
        rmgrid.
    background
        The map in colour: 'I', or any product, even one that the run did not write. Angles,
        fractions and RMs show only where snrcut and icut pass. Or the name of any image of one
        plane with sky coordinates, on its own grid, such as an optical one. Or 'none'.
    colorrange
        The two ends of the colour scale, such as [0, '2mJy/beam'], '-3,20sigma' or '0,15%'. If
        empty, they follow the significant pixels.
    colormap
        The name of one of matplotlib's colour maps, such as 'inferno'. If empty, one that suits the
        background.
    colorscale
        The stretch of the colours. 'auto' is 'asinh' for a brightness that spans over 30 sigma, and
        else 'linear'. Choices: auto, linear, sqrt, log, asinh.
    contourlevels
        The contours' levels, such as '-3,3,10,30sigma' or ['1mJy/beam', '5mJy/beam'], or 'none'. If
        empty, they rise from 5 sigma by a constant factor.
    contourcolor
        A colour of matplotlib, such as 'white'. If empty, one that shows on the background.
    vectorcolor
        A colour of matplotlib. If empty, black, or white on a dark background.
    offsets
        Label the axes with offsets from the image's reference position. A view under an arcsecond
        wide always has them.
    scalebar
        The length of a scale bar: an angle such as '1arcsec' or, with distance, a length such as
        '100au' or '5kpc'.
    distance
        The distance to the source, such as '140pc'; at high redshift, the angular diameter
        distance. It gives a map a scale bar, and a profile a second axis.
    aperture
        The name of an aperture in the table, or a list of up to seven. If empty, the first seven.
        For a profile or a fraction of a sample, the name of an image.
    quantity
        The polarised flux to draw. 'auto' is netflux, with its upper limits, for a catalogue, and
        else flux.
    contourimage
        The map in contours: any product or image, as for background. If empty, Stokes I.
    spectralaxis
        The axis of a spectrum. 'auto' is the velocity for a line, and else the image's own axis.
        'lambda2' shows Q/I, U/I, the net fraction and the unwrapped angle against the squared
        wavelength, with a fit of the RM and the depolarisation. 'depth' shows the Faraday spectrum,
        with the RMSF and the threshold. Choices: auto, frequency, velocity, lambda2, depth.
    imagename
        The input of the run, for the contours of I and the uncorrected map. If empty, the one that
        the run recorded.
    inputstokes
        One letter for each input plane, in order, such as 'QU' or 'IQU'. Needed only where the
        Stokes labels are missing or wrong.
    channel
        The channel to show: its number from 0 in the products, or a frequency or velocity such as
        '5.5km/s'. Several, written as chans of polbias, give channel maps of up to 64 panels. 'all'
        integrates a line. If empty, the brightest channel. For a table it is one value, or a number
        in its channel column; 0 and '' stand for the first.
    box
        The part to show, as 'blcx,blcy,trcx,trcy' in the products' pixels. Without box and view, a
        map closes in on its emission if that fills under half of it.
    view
        The part to show, as the rectangle around a region in any form that polbias takes, or 'all'.
        Not together with box.
    title
        The title. If empty, the object and the channel; a space gives none.
    step
        The distance between vectors: pixels, an angle such as '2arcsec', or 'nyquist' for half the
        beam's minor axis. It is rounded to whole pixels. With 0, it is about one beam. Where the
        noise is finer than the beam and the step, as on POL-2 maps, each vector is measured on the
        mean Q, U and I of its cell.
    bfield
        Draw the magnetic field, at 90 degrees to the electric vector. If False, the angles are as
        the run wrote them.
    vectorscale
        A vector's length follows the intensity ('poli') or the fraction ('polf'), or is the same
        for all ('uniform'). 'none' draws no vectors. Choices: poli, polf, uniform, none.
    vectorlength
        The length of the vector in the key, and so of all uniform ones: pixels, or an angle. If
        empty, most vectors just fit between their neighbours.
    vectorkey
        The intensity or fraction that the key shows, such as '1mJy/beam' or '5%'. With vectorlength
        it fixes the scale. If empty, a round value.
    snrcut
        Vectors, and the angles of a spectrum or profile, are drawn where the signal-to-noise ratio
        reaches this. With 0, wherever pola is not masked.
    icut
        Vectors need this much Stokes I under them: a level, or a multiple of the local noise of I
        such as '5sigma'. If empty, 4 sigma where I is known, unless snrcut is 0. With 0, I is not
        looked at.
    tablefile
        A CSV file to write the vectors to.
    regionfile
        A region file of the vectors, for CARTA: CRTF, or DS9 if the name ends in .reg.
    overwrite
        Replace outputs that exist, once all the new ones are whole.

    Returns
    -------
    A dict of plain values: outputs (parameter to path), nvectors, step, warnings and version.

    Examples
    --------
    polplot(prefix='m51', plotfile='m51.pdf', vectorscale='polf')
    polplot(prefix='m51', plotfile='i.pdf', background='I', step='nyquist', offsets=True)
    polplot(prefix='m51', plotfile='over.pdf', background='m51_I.fits', contourimage='poli')
    polplot(prefix='m51', plotfile='check.png', kind='check')
    """
    return call("polplot", locals())


@casa_task
def polrm(
    imagename: str | PathLike | Sequence[str | PathLike] = "",
    outfile: str | PathLike = "",
    *,
    products: str | Sequence[str] = ["poli", "pola", "rm"],
    rmrange: Sequence[float] | str = "",
    region: str | dict = "",
    box: str | Sequence[int] = "",
    chans: str | int | Sequence[int] = "",
    mask: str = "",
    stretch: bool = False,
    snrcut: float | str = 4.0,
    icut: str | float = "",
    bfield: bool = False,
    outformat: str = "casa",
    overwrite: bool = False,
    smoothto: str | Sequence[str] | dict = "",
    sigma: str | float | Sequence[float] | Sequence[str] = "",
    showall: bool = False,
    angleerrcut: str | float = "",
    commonbeam: str | Sequence[str] | dict = "",
    baseline: str | Sequence[str] = "",
    leakage: float | str = 0.0,
    sigmau: str | float | Sequence[float] | Sequence[str] = "",
    noisecorrelation: str | float = "",
    pbimage: str | PathLike = "",
    noiseregion: str | Sequence[int] | dict = "",
    noisechans: str | int | Sequence[int] = "",
    inputstokes: str = "",
    frequencies: str | float | Sequence[float] | Sequence[str] = "",
    inputbeam: str | Sequence[str] | dict = "",
    parallel: bool | str = False,
) -> dict[str, Any]:
    """Polarised intensity, RM and angle from a wideband cube or two bands.

    Makes maps of a whole band from a cube of Stokes Q and U, allowing for Faraday rotation. poli
    averages to zero on blank sky, so it may be summed and smoothed. peak, rm and pola are those of
    classical RM synthesis, and describe the strongest Faraday component of each pixel. poli adds up
    to four components. Two or three bands, on any grids, give rm and pola from a line through each
    pixel's angles.

    chans chooses the channels of the band. region, box and mask choose only what is written. sigma
    and noisecorrelation describe the input, before any smoothing. Errors count the noise, and
    leakage if it is given.

    Parameters
    ----------
    imagename
        One image that holds Stokes Q and U, and perhaps I and V, or a list of images in any order:
        CASA, FITS or MIRIAD. 'file.fits[STOKES Q]' or 'file.fits[2]' names an extension.
    outfile
        Each product is written to <outfile>.<product>, such as m51.poli.
    products
        poli: intensity without the noise bias. pola: angle at zero wavelength. rm: rotation
        measure. peak: classical intensity, for compact sources. polf: poli over the band's Stokes
        I. polierr, polaerr, polferr, rmerr: errors. snr: significance of the peak in sigma,
        allowing for the search over RMs. rms: noise of the band. misfit: reduced chi-squared of one
        Faraday component. stokesi: the weighted mean of Stokes I. depolarisation: for two or three
        bands, the fraction at the longest wavelength over that at the shortest. 'all': all that the
        input allows. Choices: poli, pola, rm, peak, polf, polierr, polaerr, polferr, rmerr, snr,
        rms, misfit, stokesi, depolarisation, all.
    rmrange
        The rotation measures to search, as [low, high] in rad/m2. If empty, from -1000 to 1000, and
        further where a source shows such an RM. A narrower range finds fainter sources. Two bands
        take the RM that is nearest to its middle.
    region
        CRTF text, a region file, a region record or the name of a region in the image. The outputs
        are cropped to it and masked outside it.
    box
        A rectangle in pixels, 'blcx,blcy,trcx,trcy', or several in a row for their union. Not
        together with region.
    chans
        Channels, counted from 0, as in '3', '3~8', '3~8;12' or '>=3'. If empty, all.
    mask
        A lattice expression such as '"m51.pb">0.2', or an image that is at least 0.5 where pixels
        are kept. The outputs are masked elsewhere.
    stretch
        Stretch the mask along its axes of length 1, to fit the image.
    snrcut
        Mask rm, pola, polf and their errors where snr is below this; 0 keeps all. icut and
        angleerrcut mask the same products. poli is never cut, since that would bias its sums. The
        fractions that pass a cut are too high on average, so take mean fractions from polflux.
    icut
        Mask pola, polf and their errors where Stokes I is below this level, such as '0.1mJy/beam',
        a number in I's unit, or '5sigma' for five times the local noise of I.
    bfield
        Turn pola by 90 degrees, from the electric vector to the magnetic field. The header keyword
        BFIELD records it.
    outformat
        'fits' writes <outfile>.<product>.fits.
    overwrite
        Replace outputs that exist, once all the new ones are whole.
    smoothto
        A width such as '60arcsec', or a beam such as ['60arcsec', '45arcsec', '30deg']. The
        intensity is smoothed to it after the correction, so no polarised flux cancels. The angle
        and the RM, with their errors and cuts, come from the smoothed Q and U. sigma refers to the
        input, before smoothing.
    sigma
        A level such as '20uJy/beam', a number in the image's unit, a list with one for each channel
        of the image, a text file with such a level on each line, or a noise image. That may hold
        variances, if its unit or the name of its FITS extension says so. If empty, the noise is
        measured in each channel and followed across the map.
    showall
        If True, inp lists the parameters below this one too. It always lists those that you have
        changed. They take effect whether they are listed or not.
    angleerrcut
        Mask pola, polf and their errors where the angle's error is above this, such as '10deg' or a
        number of degrees.
    commonbeam
        A width such as '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Q, U and I
        are smoothed to it before the correction, as a coarser telescope would see them: use it to
        compare two bands. Channels with a larger beam are left out. If empty, polbias and polflux
        do not smooth. polrm then takes the smallest beam that covers those of all channels, and
        leaves out any channel whose beam is far larger than the rest.
    baseline
        'constant', 'plane', 'rows', 'columns', or a list of these. It is fitted on the blank sky of
        each channel, and subtracted first of all. Use it on single-dish maps with an offset, a tilt
        or scanning stripes. It also removes a real foreground of that shape.
    leakage
        The share of Stokes I that may have leaked into Q and U, as 0.001 or '0.1%', or an image of
        such shares. It is added in quadrature to the errors, and is not subtracted from the data.
        In a wide band it counts only near an RM of 0.
    sigmau
        The noise of U in the same forms as sigma, where it differs from that of Q.
    noisecorrelation
        The distance over which pixels share their noise: the FWHM of its autocorrelation, in pixels
        or as an angle such as '2.5arcsec'. 0 means independent pixels. Needed only where there is
        no blank sky to measure it on.
    pbimage
        The primary beam by which the input was divided. The noise then rises as 1/pb, and sigma is
        its level where pb is 1. If empty, X.pb beside X.image.pbcor is used where the noise follows
        it, unless sigma or noiseregion is given.
    noiseregion
        A region of blank sky, in any form that region or box takes. If empty, blank sky is found in
        the whole plane.
    noisechans
        Written as chans, such as '0~9,50~59'. All other channels take their noise from these. If
        empty, each channel shows its own noise, unless a line fills it.
    inputstokes
        One letter for each input plane, in order, such as 'QU' or 'IQU'. Needed only where the
        Stokes labels are missing or wrong.
    frequencies
        A list, or a text file with one on each line, as RM-Tools reads it. In Hz, unless a unit is
        given, as in '1.4GHz'. Give one for every channel of the input, rising or falling. Files
        that each hold a plane become a cube, in the order of their list or of the numbers in their
        names.
    inputbeam
        The beam of all channels of an input whose header has none, or a wrong one: a width such as
        '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Nothing is smoothed.
    parallel
        True starts a local Dask cluster. An address such as 'tcp://node:8786', or a Dask Client,
        uses one whose workers see the same files. False uses threads of this process.

    Returns
    -------
    A dict of plain values: outputs (product to path), warnings, unit, version, rmsf_fwhm and
    rmrange (rad/m2), reference_frequency (Hz), band_sigma (the noise of the weighted mean of the
    channels; with pbimage, where that is 1), beam (as commonbeam takes it), channel_correlation (of
    the noise, 1, 2, ... channels apart), channels, and a list for each of weights (their sum is 1)
    and sigma (the median over the map at the common beam; None for a channel that was left out).
    sigma0 is the noise of each input channel at its own beam, where the primary beam is 1; give it
    as sigma to repeat the run.

    Examples
    --------
    polrm(imagename='m51.cube', outfile='m51.band')
    polrm(imagename='m51.cube', outfile='m51.band', rmrange=[-300, 300], bfield=True, overwrite=True)
    """
    return call("polrm", locals())
