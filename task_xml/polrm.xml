<?xml version="1.0" encoding="UTF-8"?>
<!-- Generated from source/polrm.xml by tools/generate.py. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="polrm" category="analysis">
    <shortdescription>Polarised intensity, RM and angle from a wideband cube or two bands</shortdescription>
    <description>
      Makes maps of a whole band from a cube of Stokes Q and U, allowing for Faraday rotation. poli averages
      to zero on blank sky, so it may be summed and smoothed. peak, rm and pola are those of classical RM
      synthesis, and describe the strongest Faraday component of each pixel. poli adds up to four components.
      Two or three bands, on any grids, give rm and pola from a line through each pixel's angles.

      chans chooses the channels of the band. region, box and mask choose only what is written. sigma and
      noisecorrelation describe the input, before any smoothing. Errors count the noise, and leakage if it is given.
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
      <param name="outfile" type="path">
        <shortdescription>Prefix of the outputs</shortdescription>
        <description>
          Each product is written to &lt;outfile&gt;.&lt;product&gt;, such as m51.poli.
        </description>
        <value/>
      </param>
      <param name="products" type="stringVec">
        <shortdescription>Maps to write, or 'all'</shortdescription>
        <description>
          poli: intensity without the noise bias. pola: angle at zero wavelength. rm: rotation measure.
          peak: classical intensity, for compact sources. polf: poli over the band's Stokes I. polierr,
          polaerr, polferr, rmerr: errors. snr: significance of the peak in sigma, allowing for the search over RMs. rms:
          noise of the band. misfit: reduced chi-squared of one Faraday component. stokesi: the weighted
          mean of Stokes I. depolarisation: for two or three bands, the fraction at the longest wavelength
          over that at the shortest. 'all': all that the input allows.
        </description>
        <value type="vector"><value>poli</value><value>pola</value><value>rm</value></value>
        <allowed kind="enum">
          <value>poli</value> <value>pola</value> <value>rm</value> <value>peak</value> <value>polf</value>
          <value>polierr</value> <value>polaerr</value> <value>polferr</value> <value>rmerr</value>
          <value>snr</value> <value>rms</value> <value>misfit</value> <value>stokesi</value>
          <value>depolarisation</value> <value>all</value>
        </allowed>
      </param>
      <param name="rmrange" type="any">
        <shortdescription>Lowest and highest RM to search, in rad/m2</shortdescription>
        <description>
          The rotation measures to search, as [low, high] in rad/m2. If empty, from -1000 to 1000, and
          further where a source shows such an RM. A narrower range finds fainter sources. Two bands take the
          RM that is nearest to its middle.
        </description>
        <type>doubleVec</type><type>string</type>
        <value type="string"/>
      </param>
      <param name="region" type="any">
        <shortdescription>Region to write</shortdescription>
        <description>
          CRTF text, a region file, a region record or the name of a region in the image. The outputs are
          cropped to it and masked outside it.
        </description>
        <type>string</type><type>record</type>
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
      <param name="chans" type="any">
        <shortdescription>Channels, such as '3~8;12'</shortdescription>
        <description>
          Channels, counted from 0, as in '3', '3~8', '3~8;12' or '&gt;=3'. If empty, all.
        </description>
        <type>string</type><type>int</type><type>intVec</type>
        <value type="string"/>
      </param>
      <param name="mask" type="string">
        <shortdescription>Mask expression or mask image</shortdescription>
        <description>
          A lattice expression such as '"m51.pb"&gt;0.2', or an image that is at least 0.5 where pixels
          are kept. The outputs are masked elsewhere.
        </description>
        <value/>
      </param>
      <param name="stretch" type="bool" subparam="true">
        <shortdescription>Stretch the mask along axes of length 1</shortdescription>
        <description>
          Stretch the mask along its axes of length 1, to fit the image.
        </description>
        <value>False</value>
      </param>
      <param name="snrcut" type="any">
        <shortdescription>Mask RM, angle and fraction below this S/N</shortdescription>
        <description>
          Mask rm, pola, polf and their errors where snr is below this; 0 keeps all. icut and angleerrcut
          mask the same products. poli is never cut, since that would bias its sums. The fractions that
          pass a cut are too high on average, so take mean fractions from polflux.
        </description>
        <type>double</type><type>string</type>
        <value type="double">4.0</value>
        <allowed kind="range"><value range="min">0</value></allowed>
      </param>
      <param name="icut" type="any">
        <shortdescription>Mask angle and fraction below this Stokes I</shortdescription>
        <description>
          Mask pola, polf and their errors where Stokes I is below this level, such as '0.1mJy/beam', a
          number in I's unit, or '5sigma' for five times the local noise of I.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="bfield" type="bool">
        <shortdescription>Turn the angle by 90 degrees</shortdescription>
        <description>
          Turn pola by 90 degrees, from the electric vector to the magnetic field. The header keyword
          BFIELD records it.
        </description>
        <value>False</value>
      </param>
      <param name="outformat" type="string">
        <shortdescription>Format of the outputs</shortdescription>
        <description>
          'fits' writes &lt;outfile&gt;.&lt;product&gt;.fits.
        </description>
        <value>casa</value>
        <allowed kind="enum">
          <value>casa</value> <value>fits</value>
        </allowed>
      </param>
      <param name="overwrite" type="bool">
        <shortdescription>Replace existing outputs</shortdescription>
        <description>
          Replace outputs that exist, once all the new ones are whole.
        </description>
        <value>False</value>
      </param>
      <param name="smoothto" type="any">
        <shortdescription>A larger beam, after the correction</shortdescription>
        <description>
          A width such as '60arcsec', or a beam such as ['60arcsec', '45arcsec', '30deg']. The intensity is
          smoothed to it after the correction, so no polarised flux cancels. The angle and the RM, with their
          errors and cuts, come from the smoothed Q and U. sigma refers to the input, before smoothing.
        </description>
        <type>string</type><type>stringVec</type><type>record</type>
        <value type="string"/>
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
      <param name="angleerrcut" type="any" subparam="true">
        <shortdescription>Mask angle and fraction above this angle error</shortdescription>
        <description>
          Mask pola, polf and their errors where the angle's error is above this, such as '10deg' or a
          number of degrees.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="commonbeam" type="any" subparam="true">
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
      <param name="leakage" type="any" subparam="true">
        <shortdescription>Share of Stokes I to add to the errors</shortdescription>
        <description>
          The share of Stokes I that may have leaked into Q and U, as 0.001 or '0.1%', or an image of such
          shares. It is added in quadrature to the errors, and is not subtracted from the data. In a wide
          band it counts only near an RM of 0.
        </description>
        <type>double</type><type>string</type>
        <value type="double">0.0</value>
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
      <param name="parallel" type="any" subparam="true">
        <shortdescription>Use Dask: True, or a scheduler's address</shortdescription>
        <description>
          True starts a local Dask cluster. An address such as 'tcp://node:8786', or a Dask Client, uses
          one whose workers see the same files. False uses threads of this process.
        </description>
        <type>bool</type><type>string</type>
        <value type="bool">False</value>
      </param>
      <constraints>
        <when param="mask">
          <notequals value=""><default param="stretch"><value>False</value></default></notequals>
        </when>
        <when param="showall"><equals value="True">
            <default param="angleerrcut"><value type="string"/></default>
            <default param="commonbeam"><value type="string"/></default>
            <default param="baseline"><value type="string"/></default>
            <default param="leakage"><value type="double">0.0</value></default>
            <default param="sigmau"><value type="string"/></default>
            <default param="noisecorrelation"><value type="string"/></default>
            <default param="pbimage"><value/></default>
            <default param="noiseregion"><value type="string"/></default>
            <default param="noisechans"><value type="string"/></default>
            <default param="inputstokes"><value/></default>
            <default param="frequencies"><value type="string"/></default>
            <default param="inputbeam"><value type="string"/></default>
            <default param="parallel"><value type="bool">False</value></default>
        </equals></when>
      </constraints>
    </input>
    <returns type="record">
      A dict of plain values: outputs (product to path), warnings, unit, version, rmsf_fwhm and rmrange
      (rad/m2), reference_frequency (Hz), band_sigma (the noise of the weighted mean of the channels; with
      pbimage, where that is 1), beam (as commonbeam takes it), channel_correlation (of the noise, 1, 2, ...
      channels apart), channels, and a list for each of weights (their sum is 1) and sigma (the median over
      the map at the common beam; None for a channel that was left out). sigma0 is the noise of each input channel
      at its own beam, where the primary beam is 1; give it as sigma to repeat the run.
    </returns>
    <example>
      polrm(imagename='m51.cube', outfile='m51.band')
      polrm(imagename='m51.cube', outfile='m51.band', rmrange=[-300, 300], bfield=True, overwrite=True)
    </example>
  </task>
</casaxml>
