<?xml version="1.0" encoding="UTF-8"?>
<!-- Generated from source/polflux.xml by tools/generate.py. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="polflux" category="analysis">
    <shortdescription>Polarised flux densities and profiles, without the noise bias</shortdescription>
    <description>
      Sums the corrected polarised intensity and Stokes I, Q, U and V over regions or rings, or measures
      them at the positions of a catalogue, in each channel, with errors that count the correlation of the
      noise. It prints a table. Give it the Stokes images, not the outputs of polbias. Several images that
      each hold Q and U are a sample, and give one table, unless they are channels or bands of one field.

      flux is the sum of all polarised emission, whatever its angle, and flux_low to flux_high is its 95%
      interval. netflux adds Q and U first, as one large beam would, so different angles cancel. It is the
      better measure of a compact source, and netflux_high is the upper limit of an undetected one. An
      aperture is a region, a ring, a source or a bin of Stokes I. rows has one row for each aperture and
      channel, and band one for each aperture, from all channels together. Errors count the noise, and leakage if it is given.
    </description>
    <input>
      <param name="imagename" type="any" mustexist="true">
        <shortdescription>Image with Q and U, or a list of images</shortdescription>
        <description>
          One image that holds Stokes Q and U, and perhaps I and V, or a list of images in any order:
          CASA, FITS or MIRIAD. 'file.fits[STOKES Q]' or 'file.fits[2]' names an extension.
        </description>
        <type>path</type><type>pathVec</type>
        <value type="string"/>
      </param>
      <param name="region" type="any">
        <shortdescription>Region, or a list of regions</shortdescription>
        <description>
          CRTF text, a CRTF or DS9 file, a region record or the name of a region in the image, or a list of
          these for a row each. The shapes in one file form one region, unless separate is set. If empty,
          the whole image.
        </description>
        <type>string</type><type>record</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="box" type="any">
        <shortdescription>Rectangle in pixels: 'blcx,blcy,trcx,trcy'</shortdescription>
        <description>
          A rectangle in pixels, 'blcx,blcy,trcx,trcy', or several in a row for their union. Not together
          with region.
        </description>
        <type>string</type><type>intVec</type>
        <value type="string"/>
      </param>
      <param name="catalog" type="path">
        <shortdescription>Table of the positions of sources</shortdescription>
        <description>
          A CSV, ECSV, FITS or VOTable file with the columns ra and dec (J2000, in degrees or sexagesimal)
          or x and y (pixels from 0), and perhaps name. Each position is measured as a point source, but where
          Stokes I is resolved, flux, iflux and fraction are those of the whole source. The result's stack has
          the mean flux of all sources. Not together with region, box or rings.
        </description>
        <value/>
      </param>
      <param name="rings" type="any">
        <shortdescription>Edges of the rings of a profile, or their width</shortdescription>
        <description>
          The edges of the rings along the major axis, as in '0,0.5,1,2arcsec', or [0, 5, 10] in pixels. One
          width, such as '0.5arcsec' or '5pix', gives as many rings as fit on the image. With region or box,
          only the pixels inside that count.
        </description>
        <type>string</type><type>double</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="center" type="any" subparam="true">
        <shortdescription>Centre of the rings</shortdescription>
        <description>
          Pixels, as in [64, 64] or '64pix,64pix', or a position, as in '150.25deg,-30.5deg' or
          '10h01m00s -30d30m00s'. If empty, the reference pixel, or the middle if that is off the image.
        </description>
        <type>string</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="inclination" type="any" subparam="true">
        <shortdescription>Inclination of the rings; 0 is face-on</shortdescription>
        <description>
          The inclination of the disk, as an angle or a number of degrees. 0 is face-on.
        </description>
        <type>string</type><type>double</type>
        <value type="string">0deg</value>
      </param>
      <param name="positionangle" type="any" subparam="true">
        <shortdescription>Major axis of the rings, from north through east</shortdescription>
        <description>
          The position angle of the major axis, from north through east, as an angle or a number of degrees.
        </description>
        <type>string</type><type>double</type>
        <value type="string">0deg</value>
      </param>
      <param name="sectors" type="any" subparam="true">
        <shortdescription>Number of sectors in each ring, or their edges</shortdescription>
        <description>
          A number of equal sectors, or their edges in degrees, as in [-45, 45, 135]. Azimuths lie in the
          disk's plane, and run from positionangle in the same sense. If empty, whole rings.
        </description>
        <type>string</type><type>int</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="ibins" type="any">
        <shortdescription>Number of bins of Stokes I, or their edges</shortdescription>
        <description>
          Apertures by the brightness of Stokes I, for the slope of the fraction against it: a number of
          logarithmic bins from 5 sigma to the peak, or their edges, as in '5,10,30,100sigma'. With region or
          box, only the pixels inside that count.
        </description>
        <type>string</type><type>int</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="lags" type="any">
        <shortdescription>Range of the fit for the dispersion of the angles</shortdescription>
        <description>
          Asks for the dispersion of the angles in each region, from their structure function. Give the
          shortest and the longest distance of the fit, as in '2,4beam', '1,3arcsec' or [8, 16] in pixels.
          'auto' is 2 to 4 beams. The shortest must exceed the size of the turbulent cells: check that with polplot(kind='structure').
        </description>
        <type>string</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="chans" type="any">
        <shortdescription>Channels, such as '3~8;12'</shortdescription>
        <description>
          Channels, counted from 0, as in '3', '3~8', '3~8;12' or '&gt;=3'. If empty, all.
        </description>
        <type>string</type><type>int</type><type>intVec</type>
        <value type="string"/>
      </param>
      <param name="tablefile" type="path">
        <shortdescription>CSV file with a row for each aperture and channel</shortdescription>
        <description>
          A CSV file for the result's rows: one for each aperture and channel.
        </description>
        <value/>
      </param>
      <param name="bandfile" type="path">
        <shortdescription>CSV file with a row for each aperture, over all channels</shortdescription>
        <description>
          A CSV file to write the result's band to, with one row for each aperture.
        </description>
        <value/>
      </param>
      <param name="overwrite" type="bool">
        <shortdescription>Replace existing outputs</shortdescription>
        <description>
          Replace outputs that exist, once all the new ones are whole.
        </description>
        <value>False</value>
      </param>
      <param name="method" type="string">
        <shortdescription>How to remove the bias</shortdescription>
        <description>
          'auto' takes the published modified median filter, 'mmf', where each pixel has its own noise, and
          'adaptive' where neighbours share it, as on VLA and ALMA images. On a wideband cube of continuum
          it takes 'spectral', which finds the angle from the other channels. The rest correct each pixel alone,
          for comparison with older work: 'wk' is what immath does with sigma, and 'none' is sqrt(Q^2 + U^2).
        </description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value> <value>adaptive</value> <value>mmf</value> <value>none</value>
          <value>wk</value> <value>signed-wk</value> <value>mas</value> <value>ml</value>
          <value>polco</value> <value>median</value> <value>bayes</value> <value>known-angle</value>
          <value>comb</value> <value>spectral</value>
        </allowed>
      </param>
      <param name="boxsize" type="int" subparam="true">
        <shortdescription>Side of the median filter's box, in pixels</shortdescription>
        <description>
          The side of the box of 'mmf', in pixels: odd, from 3 to 101.
        </description>
        <value>5</value>
      </param>
      <param name="cfactor" type="double" subparam="true">
        <shortdescription>C in P^2 - (C sigma)^2</shortdescription>
        <description>
          'signed-wk' subtracts (C sigma)^2 from the squared intensity. This is C; NOD2 uses 1.2.
        </description>
        <value>1.2</value>
      </param>
      <param name="angleimage" type="any" subparam="true">
        <shortdescription>Image of the angle, or one angle</shortdescription>
        <description>
          For 'known-angle': an image of the polarisation angle, or one angle such as '33deg'.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="rmrange" type="any">
        <shortdescription>Lowest and highest RM to search, in rad/m2</shortdescription>
        <description>
          The rotation measures that the band and 'spectral' search, as [low, high] in rad/m2. If empty, all
          that the channel width allows. A narrower range finds fainter sources.
        </description>
        <type>doubleVec</type><type>string</type>
        <value type="string"/>
      </param>
      <param name="commonbeam" type="any">
        <shortdescription>One beam for all channels, before the correction</shortdescription>
        <description>
          A width such as '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Q, U and I are
          smoothed to it before the correction, as a coarser telescope would see them: use it to compare two
          bands. Channels with a larger beam are left out. If empty, polbias and polflux do not smooth. polrm
          then takes the smallest beam that covers those of all channels, and leaves out any channel whose
          beam is far larger than the rest.
        </description>
        <type>string</type><type>stringVec</type><type>record</type>
        <value type="string"/>
      </param>
      <param name="leakage" type="any">
        <shortdescription>Share of Stokes I to add to the errors</shortdescription>
        <description>
          The share of Stokes I that may have leaked into Q and U, as 0.001 or '0.1%', or an image of such
          shares. It is added in quadrature to the errors, and is not subtracted from the data. In a wide
          band it counts only near an RM of 0.
        </description>
        <type>double</type><type>string</type>
        <value type="double">0.0</value>
      </param>
      <param name="sigma" type="any">
        <shortdescription>Noise of Q and U; measured if empty</shortdescription>
        <description>
          A level such as '20uJy/beam', a number in the image's unit, a list with one for each channel of
          the image, a text file with such a level on each line, or a noise image. That may hold variances,
          if its unit or the name of its FITS extension says so. If empty, the noise is measured in each
          channel and followed across the map.
        </description>
        <type>string</type><type>double</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="showall" type="bool">
        <shortdescription>List the rarer parameters too</shortdescription>
        <description>
          If True, inp lists the parameters below this one too. It always lists those that you have changed.
          They take effect whether they are listed or not.
        </description>
        <value>False</value>
      </param>
      <param name="separate" type="bool" subparam="true">
        <shortdescription>A row for each shape of a region file</shortdescription>
        <description>
          Measure each shape of the region files on its own, under the name of its label. The result's stack
          has their mean flux.
        </description>
        <value>False</value>
      </param>
      <param name="catalogcolumns" type="any" subparam="true">
        <shortdescription>Headings of the catalogue's coordinates and names</shortdescription>
        <description>
          The headings of the two coordinates, and perhaps of the names, as in ['RA_fit', 'DEC_fit', 'Source'].
          Needed only where they are not recognised, or to choose among several. They are taken for right
          ascension and declination, unless they name pixels or another frame, as x_fit and GLON_fit do.
        </description>
        <type>string</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="aperturemask" type="string" subparam="true">
        <shortdescription>Only these pixels count, in any aperture</shortdescription>
        <description>
          A lattice expression such as '"m51.pb"&gt;0.2', or an image that is at least 0.5 where pixels
          count. It is stretched along its axes of length 1. A mask on the polarised intensity itself brings
          the bias back: use Stokes I.
        </description>
        <value/>
      </param>
      <param name="rmtable" type="path" subparam="true">
        <shortdescription>FITS table of the RMs, in the RMTable standard</shortdescription>
        <description>
          A FITS file for the apertures that have an RM, in the RMTable standard (Van Eck et al. 2023).
        </description>
        <value/>
      </param>
      <param name="channelrows" type="bool" subparam="true">
        <shortdescription>Give a row for each channel</shortdescription>
        <description>
          False leaves the result's rows empty and gives only band, which saves time and memory on a large
          catalogue.
        </description>
        <value>True</value>
      </param>
      <param name="confidence" type="double" subparam="true">
        <shortdescription>Confidence of the intervals and upper limits</shortdescription>
        <description>
          The probability that flux_low to flux_high holds the true flux, and netflux_low to netflux_high the
          true net flux. It must be at least 0.65.
        </description>
        <value>0.95</value>
      </param>
      <param name="guide" type="bool" subparam="true">
        <shortdescription>Let Stokes I guide the correction</shortdescription>
        <description>
          If True, 'adaptive' looks for small polarised sources only where Stokes I shows emission, which
          lowers the noise of blank sky. Stokes I is not used, and the log says so, if it has another grid or
          beam, or if there is clear polarised structure where it is empty.
        </description>
        <value>True</value>
      </param>
      <param name="smoothto" type="any" subparam="true">
        <shortdescription>A larger beam, after the correction</shortdescription>
        <description>
          A width such as '60arcsec', or a beam such as ['60arcsec', '45arcsec', '30deg']. The intensity is
          smoothed to it after the correction, so no polarised flux cancels. The angle and the RM, with their
          errors and cuts, come from the smoothed Q and U. sigma refers to the input, before smoothing.
        </description>
        <type>string</type><type>stringVec</type><type>record</type>
        <value type="string"/>
      </param>
      <param name="binchans" type="any" subparam="true">
        <shortdescription>Channels to average first, or 'all'</shortdescription>
        <description>
          Average the Stokes planes over this many channels before the correction, from the first chosen
          channel on, or over 'all' that are chosen. Use it for a faint line whose angle is the same in all
          channels. sigma and noisechans refer to the channels before averaging. The result's bins lists the
          channels of each average.
        </description>
        <type>int</type><type>string</type>
        <value type="int">1</value>
      </param>
      <param name="derotate" type="any" subparam="true">
        <shortdescription>RM in rad/m2, or an RM image, to correct the angles for</shortdescription>
        <description>
          Correct the angles for this rotation measure, in rad/m2, or for an image of it. They are masked
          where that image is masked. The error of the RM is not counted.
        </description>
        <type>double</type><type>string</type>
        <value type="string"/>
      </param>
      <param name="baseline" type="any" subparam="true">
        <shortdescription>Offset, tilt or stripes to take out of Q and U</shortdescription>
        <description>
          'constant', 'plane', 'rows', 'columns', or a list of these. It is fitted on the blank sky of each
          channel, and subtracted first of all. Use it on single-dish maps with an offset, a tilt or scanning
          stripes. It also removes a real foreground of that shape.
        </description>
        <type>string</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="sigmau" type="any" subparam="true">
        <shortdescription>Noise of U, where it differs from that of Q</shortdescription>
        <description>
          The noise of U in the same forms as sigma, where it differs from that of Q.
        </description>
        <type>string</type><type>double</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="noisecorrelation" type="any" subparam="true">
        <shortdescription>Correlation length of the noise; measured if empty</shortdescription>
        <description>
          The distance over which pixels share their noise: the FWHM of its autocorrelation, in pixels or as
          an angle such as '2.5arcsec'. 0 means independent pixels. Needed only where there is no blank sky to measure it on.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="pbimage" type="path" subparam="true">
        <shortdescription>Primary beam by which the input was divided</shortdescription>
        <description>
          The primary beam by which the input was divided. The noise then rises as 1/pb, and sigma is its
          level where pb is 1. If empty, X.pb beside X.image.pbcor is used where the noise follows it, unless
          sigma or noiseregion is given.
        </description>
        <value/>
      </param>
      <param name="noiseregion" type="any" subparam="true">
        <shortdescription>Where to measure the noise</shortdescription>
        <description>
          A region of blank sky, in any form that region or box takes. If empty, blank sky is found in the
          whole plane.
        </description>
        <type>string</type><type>intVec</type><type>record</type>
        <value type="string"/>
      </param>
      <param name="noisechans" type="any" subparam="true">
        <shortdescription>Channels that hold only noise</shortdescription>
        <description>
          Written as chans, such as '0~9,50~59'. All other channels take their noise from these. If empty,
          each channel shows its own noise, unless a line fills it.
        </description>
        <type>string</type><type>int</type><type>intVec</type>
        <value type="string"/>
      </param>
      <param name="inputstokes" type="string" subparam="true">
        <shortdescription>What the images are, if their labels do not say</shortdescription>
        <description>
          One letter for each input plane, in order, such as 'QU' or 'IQU'. Needed only where the Stokes
          labels are missing or wrong.
        </description>
        <value/>
      </param>
      <param name="frequencies" type="any" subparam="true">
        <shortdescription>Frequency of each channel, in place of the header's</shortdescription>
        <description>
          A list, or a text file with one on each line, as RM-Tools reads it. In Hz, unless a unit is given,
          as in '1.4GHz'. Give one for every channel of the input, rising or falling. Files that each hold a
          plane become a cube, in the order of their list or of the numbers in their names.
        </description>
        <type>string</type><type>double</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="inputbeam" type="any" subparam="true">
        <shortdescription>Beam of the input, in place of the header's</shortdescription>
        <description>
          The beam of all channels of an input whose header has none, or a wrong one: a width such as
          '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Nothing is smoothed.
        </description>
        <type>string</type><type>stringVec</type><type>record</type>
        <value type="string"/>
      </param>
      <constraints>
        <when param="method">
          <equals value="auto"><default param="boxsize"><value>5</value></default></equals>
          <equals value="mmf"><default param="boxsize"><value>5</value></default></equals>
          <equals value="signed-wk"><default param="cfactor"><value>1.2</value></default></equals>
          <equals value="known-angle"><default param="angleimage"><value/></default></equals>
        </when>
        <when param="rings">
          <notequals value="">
            <default param="center"><value/></default>
            <default param="inclination"><value>0deg</value></default>
            <default param="positionangle"><value>0deg</value></default>
            <default param="sectors"><value/></default>
          </notequals>
        </when>
        <when param="showall"><equals value="True">
            <default param="separate"><value>False</value></default>
            <default param="catalogcolumns"><value type="string"/></default>
            <default param="aperturemask"><value/></default>
            <default param="rmtable"><value/></default>
            <default param="channelrows"><value>True</value></default>
            <default param="confidence"><value>0.95</value></default>
            <default param="guide"><value>True</value></default>
            <default param="smoothto"><value type="string"/></default>
            <default param="binchans"><value type="int">1</value></default>
            <default param="derotate"><value type="string"/></default>
            <default param="baseline"><value type="string"/></default>
            <default param="sigmau"><value type="string"/></default>
            <default param="noisecorrelation"><value type="string"/></default>
            <default param="pbimage"><value/></default>
            <default param="noiseregion"><value type="string"/></default>
            <default param="noisechans"><value type="string"/></default>
            <default param="inputstokes"><value/></default>
            <default param="frequencies"><value type="string"/></default>
            <default param="inputbeam"><value type="string"/></default>
        </equals></when>
      </constraints>
    </input>
    <returns type="record">
      A dict with the keys of polbias, and rows: a dict for each aperture and channel with region, name,
      channel, frequency (Hz), unit, npixels, nbeams, flag, flux_low, flux_high, netflux_low, netflux_high,
      the aperture's place,
      and flux, iflux, qflux, uflux, vflux, netflux, angle (degrees), fraction and netfraction, each with its
      *_error. band has a dict for each aperture, with the means of flux and iflux over the channels and
      their ratio, and what the band as a whole gives: netflux with its interval, netfraction, snr, rm, angle,
      pitch, misfit, spectral_index, rm_dispersion and fraction0, or for a line integral and iintegral. With
      catalog or separate, stack has a dict for each channel, with count, mean, rms and their errors, and
      band_stack has the count and mean of the band. With ibins, slope has a dict for each channel, with alpha,
      and the fraction at a reference level. Rings add qphi and uphi. With lags, the rows have dispersion, and
      structure has the curve of each. For a sample, images has the keys of polbias for each image. None stands
      for what is not known.
    </returns>
    <example>
      polflux(imagename='m51.image', region='circle[[64pix,64pix],20pix]', tablefile='m51.csv')
      polflux(imagename='m51.image', catalog='sources.csv', tablefile='limits.csv')
      polflux(imagename='m51.image', rings='10arcsec', inclination='47deg', positionangle='138deg')
    </example>
  </task>
</casaxml>
