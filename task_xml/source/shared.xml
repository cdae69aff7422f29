<?xml version="1.0" encoding="UTF-8"?>
<!-- A task takes one of these by <shared param="NAME"/> or <shared when="NAME"/>.
     All parameters that follow showall in a task become its sub-parameters. -->
<parameters>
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
      <param name="inputstokes" type="string">
        <shortdescription>What the images are, if their labels do not say</shortdescription>
        <description>
          One letter for each input plane, in order, such as 'QU' or 'IQU'. Needed only where the Stokes
          labels are missing or wrong.
        </description>
        <value/>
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
      <param name="rmrange" type="any" subparam="true">
        <shortdescription>Lowest and highest RM to search, in rad/m2</shortdescription>
        <description>
          The rotation measures that 'spectral' searches, as [low, high] in rad/m2. If empty, from
          -1000 to 1000, and further where a source shows such an RM. A narrower range finds fainter sources.
        </description>
        <type>doubleVec</type><type>string</type>
        <value type="string"/>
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
      <param name="sigmau" type="any">
        <shortdescription>Noise of U, where it differs from that of Q</shortdescription>
        <description>
          The noise of U in the same forms as sigma, where it differs from that of Q.
        </description>
        <type>string</type><type>double</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="noisecorrelation" type="any">
        <shortdescription>Correlation length of the noise; measured if empty</shortdescription>
        <description>
          The distance over which pixels share their noise: the FWHM of its autocorrelation, in pixels or as
          an angle such as '2.5arcsec'. 0 means independent pixels. Needed only where there is no blank sky to measure it on.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="pbimage" type="path">
        <shortdescription>Primary beam by which the input was divided</shortdescription>
        <description>
          The primary beam by which the input was divided. The noise then rises as 1/pb, and sigma is its
          level where pb is 1. If empty, X.pb beside X.image.pbcor is used where the noise follows it, unless
          sigma or noiseregion is given.
        </description>
        <value/>
      </param>
      <param name="noiseregion" type="any">
        <shortdescription>Where to measure the noise</shortdescription>
        <description>
          A region of blank sky, in any form that region or box takes. If empty, blank sky is found in the
          whole plane.
        </description>
        <type>string</type><type>intVec</type><type>record</type>
        <value type="string"/>
      </param>
      <param name="baseline" type="any">
        <shortdescription>Offset, tilt or stripes to take out of Q and U</shortdescription>
        <description>
          'constant', 'plane', 'rows', 'columns', or a list of these. It is fitted on the blank sky of each
          channel, and subtracted first of all. Use it on single-dish maps with an offset, a tilt or scanning
          stripes. It also removes a real foreground of that shape.
        </description>
        <type>string</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="noisechans" type="any">
        <shortdescription>Channels that hold only noise</shortdescription>
        <description>
          Written as chans, such as '0~9,50~59'. All other channels take their noise from these. If empty,
          each channel shows its own noise, unless a line fills it.
        </description>
        <type>string</type><type>int</type><type>intVec</type>
        <value type="string"/>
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
      <param name="angleerrcut" type="any">
        <shortdescription>Mask angle and fraction above this angle error</shortdescription>
        <description>
          Mask pola, polf and their errors where the angle's error is above this, such as '10deg' or a
          number of degrees.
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
      <param name="overwrite" type="bool">
        <shortdescription>Replace existing outputs</shortdescription>
        <description>
          Replace outputs that exist, once all the new ones are whole.
        </description>
        <value>False</value>
      </param>
      <param name="showall" type="bool">
        <shortdescription>List the rarer parameters too</shortdescription>
        <description>
          If True, inp lists the parameters below this one too. It always lists those that you have changed.
          They take effect whether they are listed or not.
        </description>
        <value>False</value>
      </param>
      <param name="parallel" type="any">
        <shortdescription>Use Dask: True, or a scheduler's address</shortdescription>
        <description>
          True starts a local Dask cluster. An address such as 'tcp://node:8786', or a Dask Client, uses
          one whose workers see the same files. False uses threads of this process.
        </description>
        <type>bool</type><type>string</type>
        <value type="bool">False</value>
      </param>
      <param name="guide" type="bool">
        <shortdescription>Let Stokes I guide the correction</shortdescription>
        <description>
          If True, 'adaptive' looks for small polarised sources only where Stokes I shows emission, which
          lowers the noise of blank sky. Stokes I is not used, and the log says so, if it has another grid or
          beam, or if there is clear polarised structure where it is empty.
        </description>
        <value>True</value>
      </param>
      <param name="binchans" type="any">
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
      <param name="frequencies" type="any">
        <shortdescription>Frequency of each channel, in place of the header's</shortdescription>
        <description>
          A list, or a text file with one on each line, as RM-Tools reads it. In Hz, unless a unit is given,
          as in '1.4GHz'. Give one for every channel of the input, rising or falling. Files that each hold a
          plane become a cube, in the order of their list or of the numbers in their names.
        </description>
        <type>string</type><type>double</type><type>doubleVec</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="inputbeam" type="any">
        <shortdescription>Beam of the input, in place of the header's</shortdescription>
        <description>
          The beam of all channels of an input whose header has none, or a wrong one: a width such as
          '12arcsec', or a beam such as ['12arcsec', '9arcsec', '30deg']. Nothing is smoothed.
        </description>
        <type>string</type><type>stringVec</type><type>record</type>
        <value type="string"/>
      </param>
      <param name="derotate" type="any">
        <shortdescription>RM in rad/m2, or an RM image, to correct the angles for</shortdescription>
        <description>
          Correct the angles for this rotation measure, in rad/m2, or for an image of it. They are masked
          where that image is masked. The error of the RM is not counted.
        </description>
        <type>double</type><type>string</type>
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
        <when param="method">
          <equals value="auto">
            <default param="boxsize"><value>5</value></default>
            <default param="rmrange"><value/></default>
          </equals>
          <equals value="mmf"><default param="boxsize"><value>5</value></default></equals>
          <equals value="signed-wk"><default param="cfactor"><value>1.2</value></default></equals>
          <equals value="spectral"><default param="rmrange"><value/></default></equals>
          <equals value="known-angle"><default param="angleimage"><value/></default></equals>
        </when>
        <when param="mask">
          <notequals value=""><default param="stretch"><value>False</value></default></notequals>
        </when>
</parameters>
