<?xml version="1.0" encoding="UTF-8"?>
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
      <shared param="imagename"/>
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
      <shared param="box"/>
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
      <shared param="chans"/>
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
      <shared param="overwrite"/>
      <shared param="method"/>
      <shared param="boxsize"/>
      <shared param="cfactor"/>
      <shared param="angleimage"/>
      <param name="rmrange" type="any">
        <shortdescription>Lowest and highest RM to search, in rad/m2</shortdescription>
        <description>
          The rotation measures that the band and 'spectral' search, as [low, high] in rad/m2. If empty, all
          that the channel width allows. A narrower range finds fainter sources.
        </description>
        <type>doubleVec</type><type>string</type>
        <value type="string"/>
      </param>
      <shared param="commonbeam"/>
      <shared param="leakage"/>
      <shared param="sigma"/>
      <shared param="showall"/>
      <param name="separate" type="bool">
        <shortdescription>A row for each shape of a region file</shortdescription>
        <description>
          Measure each shape of the region files on its own, under the name of its label. The result's stack
          has their mean flux.
        </description>
        <value>False</value>
      </param>
      <param name="catalogcolumns" type="any">
        <shortdescription>Headings of the catalogue's coordinates and names</shortdescription>
        <description>
          The headings of the two coordinates, and perhaps of the names, as in ['RA_fit', 'DEC_fit', 'Source'].
          Needed only where they are not recognised, or to choose among several. They are taken for right
          ascension and declination, unless they name pixels or another frame, as x_fit and GLON_fit do.
        </description>
        <type>string</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="aperturemask" type="string">
        <shortdescription>Only these pixels count, in any aperture</shortdescription>
        <description>
          A lattice expression such as '"m51.pb"&gt;0.2', or an image that is at least 0.5 where pixels
          count. It is stretched along its axes of length 1. A mask on the polarised intensity itself brings
          the bias back: use Stokes I.
        </description>
        <value/>
      </param>
      <param name="rmtable" type="path">
        <shortdescription>FITS table of the RMs, in the RMTable standard</shortdescription>
        <description>
          A FITS file for the apertures that have an RM, in the RMTable standard (Van Eck et al. 2023).
        </description>
        <value/>
      </param>
      <param name="channelrows" type="bool">
        <shortdescription>Give a row for each channel</shortdescription>
        <description>
          False leaves the result's rows empty and gives only band, which saves time and memory on a large
          catalogue.
        </description>
        <value>True</value>
      </param>
      <param name="confidence" type="double">
        <shortdescription>Confidence of the intervals and upper limits</shortdescription>
        <description>
          The probability that flux_low to flux_high holds the true flux, and netflux_low to netflux_high the
          true net flux. It must be at least 0.65.
        </description>
        <value>0.95</value>
      </param>
      <shared param="guide"/>
      <shared param="smoothto"/>
      <shared param="binchans"/>
      <shared param="derotate"/>
      <shared param="baseline"/>
      <shared param="sigmau"/>
      <shared param="noisecorrelation"/>
      <shared param="pbimage"/>
      <shared param="noiseregion"/>
      <shared param="noisechans"/>
      <shared param="inputstokes"/>
      <shared param="frequencies"/>
      <shared param="inputbeam"/>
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
