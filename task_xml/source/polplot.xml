<?xml version="1.0" encoding="UTF-8"?>
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="polplot" category="analysis">
    <shortdescription>Figures and vector lists from the outputs of the other tasks</shortdescription>
    <description>
      Draws a map of a polbias or polrm run with contours of Stokes I and polarisation vectors, a page that
      checks the correction, or a spectrum or profile from a table of polflux. It needs matplotlib and
      reproject, but no display. casapolbias.polplot_axes draws the same map onto an Axes of your own.
    </description>
    <input>
      <param name="prefix" type="path">
        <shortdescription>The outfile of a run, or a table of polflux</shortdescription>
        <description>
          The outfile of a polbias or polrm run that wrote at least poli, and pola for vectors. For a
          figure of fluxes, the tablefile of polflux. 'rmgrid' takes its bandfile, and a profile either.
        </description>
        <value/>
      </param>
      <param name="plotfile" type="path">
        <shortdescription>Figure to write: .png, .pdf, .svg or .eps</shortdescription>
        <description>
          The figure. Its suffix sets the format: .png, .pdf, .svg or .eps. If no output is named at all,
          &lt;prefix&gt;.&lt;kind&gt;.png.
        </description>
        <value/>
      </param>
      <param name="kind" type="string">
        <shortdescription>'map', 'check', or a figure of a table</shortdescription>
        <description>
          'map' is a figure for a paper. 'check' shows the uncorrected and corrected maps, and their blank
          sky against a Gaussian. 'spectrum' and 'profile' draw a table of polflux against its channels, or
          its rings and sectors. 'fraction' draws a table of ibins against Stokes I, with the fitted slope.
          'structure' draws a table of lags, with its fit. 'rmgrid' draws a catalogue's RMs on the sky.
        </description>
        <value>map</value>
        <allowed kind="enum">
          <value>map</value> <value>check</value> <value>spectrum</value> <value>profile</value>
          <value>fraction</value> <value>structure</value> <value>rmgrid</value>
        </allowed>
      </param>
      <param name="background" type="path">
        <shortdescription>The map in colour: a product, I, an image or 'none'</shortdescription>
        <description>
          The map in colour: 'I', or any product, even one that the run did not write. Angles, fractions and
          RMs show only where snrcut and icut pass. Or the name of any image of one plane with sky
          coordinates, on its own grid, such as an optical one. Or 'none'.
        </description>
        <value>poli</value>
      </param>
      <param name="colorrange" type="any">
        <shortdescription>Lowest and highest level in colour</shortdescription>
        <description>
          The two ends of the colour scale, such as [0, '2mJy/beam'], '-3,20sigma' or '0,15%'. If empty,
          they follow the significant pixels.
        </description>
        <type>string</type><type>stringVec</type><type>doubleVec</type>
        <value type="string"/>
      </param>
      <param name="colormap" type="string">
        <shortdescription>A colour map of matplotlib</shortdescription>
        <description>
          The name of one of matplotlib's colour maps, such as 'inferno'. If empty, one that suits the
          background.
        </description>
        <value/>
      </param>
      <param name="colorscale" type="string">
        <shortdescription>The stretch of the colours</shortdescription>
        <description>
          The stretch of the colours. 'auto' is 'asinh' for a brightness that spans over 30 sigma, and else
          'linear'.
        </description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value> <value>linear</value> <value>sqrt</value> <value>log</value>
          <value>asinh</value>
        </allowed>
      </param>
      <param name="contourlevels" type="any">
        <shortdescription>Levels of the contours, or 'none'</shortdescription>
        <description>
          The contours' levels, such as '-3,3,10,30sigma' or ['1mJy/beam', '5mJy/beam'], or 'none'. If
          empty, they rise from 5 sigma by a constant factor.
        </description>
        <type>string</type><type>double</type><type>stringVec</type><type>doubleVec</type>
        <value type="string"/>
      </param>
      <param name="contourcolor" type="string">
        <shortdescription>Colour of the contours</shortdescription>
        <description>
          A colour of matplotlib, such as 'white'. If empty, one that shows on the background.
        </description>
        <value/>
      </param>
      <param name="vectorcolor" type="string">
        <shortdescription>Colour of the vectors</shortdescription>
        <description>
          A colour of matplotlib. If empty, black, or white on a dark background.
        </description>
        <value/>
      </param>
      <param name="offsets" type="bool">
        <shortdescription>Axes in offsets</shortdescription>
        <description>
          Label the axes with offsets from the image's reference position. A view under an arcsecond wide
          always has them.
        </description>
        <value>False</value>
      </param>
      <param name="scalebar" type="string">
        <shortdescription>Scale bar, such as '1arcsec' or '100au'</shortdescription>
        <description>
          The length of a scale bar: an angle such as '1arcsec' or, with distance, a length such as '100au'
          or '5kpc'.
        </description>
        <value/>
      </param>
      <param name="distance" type="string">
        <shortdescription>Distance to the source, such as '140pc'</shortdescription>
        <description>
          The distance to the source, such as '140pc'; at high redshift, the angular diameter distance. It
          gives a map a scale bar, and a profile a second axis.
        </description>
        <value/>
      </param>
      <param name="aperture" type="any">
        <shortdescription>Names of the rows to draw</shortdescription>
        <description>
          The name of an aperture in the table, or a list of up to seven. If empty, the first seven. For a
          profile or a fraction of a sample, the name of an image.
        </description>
        <type>string</type><type>stringVec</type>
        <value type="string"/>
      </param>
      <param name="quantity" type="string">
        <shortdescription>'flux' or 'netflux'</shortdescription>
        <description>
          The polarised flux to draw. 'auto' is netflux, with its upper limits, for a catalogue, and else
          flux.
        </description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value> <value>flux</value> <value>netflux</value>
        </allowed>
      </param>
      <param name="contourimage" type="path">
        <shortdescription>The map in contours, in place of Stokes I</shortdescription>
        <description>
          The map in contours: any product or image, as for background. If empty, Stokes I.
        </description>
        <value/>
      </param>
      <param name="spectralaxis" type="string">
        <shortdescription>'frequency', 'velocity', 'lambda2' or 'depth'</shortdescription>
        <description>
          The axis of a spectrum. 'auto' is the velocity for a line, and else the image's own axis. 'lambda2'
          shows Q/I, U/I, the net fraction and the unwrapped angle against the squared wavelength, with a fit
          of the RM and the depolarisation. 'depth' shows the Faraday spectrum, with the RMSF and the threshold.
        </description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value> <value>frequency</value> <value>velocity</value> <value>lambda2</value>
          <value>depth</value>
        </allowed>
      </param>
      <param name="imagename" type="any">
        <shortdescription>The run's input, if it has moved</shortdescription>
        <description>
          The input of the run, for the contours of I and the uncorrected map. If empty, the one that the
          run recorded.
        </description>
        <type>path</type><type>pathVec</type>
        <value type="string"/>
      </param>
      <shared param="inputstokes"/>
      <param name="channel" type="any">
        <shortdescription>Channel to show, or several for channel maps</shortdescription>
        <description>
          The channel to show: its number from 0 in the products, or a frequency or velocity such as
          '5.5km/s'. Several, written as chans of polbias, give channel maps of up to 64 panels. 'all'
          integrates a line. If empty, the brightest channel. For a table it is one value, or a number in its
          channel column; 0 and '' stand for the first.
        </description>
        <type>int</type><type>string</type><type>intVec</type>
        <value type="string"/>
      </param>
      <param name="box" type="any">
        <shortdescription>Part to show: 'blcx,blcy,trcx,trcy'</shortdescription>
        <description>
          The part to show, as 'blcx,blcy,trcx,trcy' in the products' pixels. Without box and view, a map
          closes in on its emission if that fills under half of it.
        </description>
        <type>string</type><type>intVec</type>
        <value type="string"/>
      </param>
      <param name="view" type="any">
        <shortdescription>Part to show: a region, or 'all'</shortdescription>
        <description>
          The part to show, as the rectangle around a region in any form that polbias takes, or 'all'. Not
          together with box.
        </description>
        <type>string</type><type>record</type>
        <value type="string"/>
      </param>
      <param name="title" type="string">
        <shortdescription>Title of the figure</shortdescription>
        <description>
          The title. If empty, the object and the channel; a space gives none.
        </description>
        <value/>
      </param>
      <param name="step" type="any">
        <shortdescription>Spacing of the vectors; 0 for about a beam</shortdescription>
        <description>
          The distance between vectors: pixels, an angle such as '2arcsec', or 'nyquist' for half the beam's
          minor axis. It is rounded to whole pixels. With 0, it is about one beam. Where the noise is finer than
          the beam and the step, as on POL-2 maps, each vector is measured on the mean Q, U and I of its cell.
        </description>
        <type>int</type><type>string</type>
        <value type="int">0</value>
      </param>
      <param name="bfield" type="bool">
        <shortdescription>Draw the magnetic field</shortdescription>
        <description>
          Draw the magnetic field, at 90 degrees to the electric vector. If False, the angles are as the run
          wrote them.
        </description>
        <value>False</value>
      </param>
      <param name="vectorscale" type="string">
        <shortdescription>What sets a vector's length</shortdescription>
        <description>
          A vector's length follows the intensity ('poli') or the fraction ('polf'), or is the same for all
          ('uniform'). 'none' draws no vectors.
        </description>
        <value>poli</value>
        <allowed kind="enum">
          <value>poli</value> <value>polf</value> <value>uniform</value> <value>none</value>
        </allowed>
      </param>
      <param name="vectorlength" type="any">
        <shortdescription>Length of the vector in the key</shortdescription>
        <description>
          The length of the vector in the key, and so of all uniform ones: pixels, or an angle. If empty,
          most vectors just fit between their neighbours.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="vectorkey" type="any">
        <shortdescription>Value of the vector in the key</shortdescription>
        <description>
          The intensity or fraction that the key shows, such as '1mJy/beam' or '5%'. With vectorlength it
          fixes the scale. If empty, a round value.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="snrcut" type="double">
        <shortdescription>Draw vectors from this S/N on</shortdescription>
        <description>
          Vectors, and the angles of a spectrum or profile, are drawn where the signal-to-noise ratio
          reaches this. With 0, wherever pola is not masked.
        </description>
        <value>3.0</value>
        <allowed kind="range"><value range="min">0</value></allowed>
      </param>
      <param name="icut" type="any">
        <shortdescription>Draw vectors from this Stokes I on</shortdescription>
        <description>
          Vectors need this much Stokes I under them: a level, or a multiple of the local noise of I such as
          '5sigma'. If empty, 4 sigma where I is known, unless snrcut is 0. With 0, I is not looked at.
        </description>
        <type>string</type><type>double</type>
        <value type="string"/>
      </param>
      <param name="tablefile" type="path">
        <shortdescription>CSV file for the vectors</shortdescription>
        <description>
          A CSV file to write the vectors to.
        </description>
        <value/>
      </param>
      <param name="regionfile" type="path">
        <shortdescription>Region file for the vectors</shortdescription>
        <description>
          A region file of the vectors, for CARTA: CRTF, or DS9 if the name ends in .reg.
        </description>
        <value/>
      </param>
      <shared param="overwrite"/>
      <constraints>
        <when param="kind">
          <equals value="map">
            <default param="background"><value>poli</value></default>
            <default param="colorrange"><value/></default>
            <default param="colormap"><value/></default>
            <default param="colorscale"><value>auto</value></default>
            <default param="contourimage"><value/></default>
            <default param="contourlevels"><value/></default>
            <default param="contourcolor"><value/></default>
            <default param="vectorcolor"><value/></default>
            <default param="offsets"><value>False</value></default>
            <default param="scalebar"><value/></default>
            <default param="distance"><value/></default>
          </equals>
          <equals value="structure"><default param="aperture"><value/></default></equals>
          <equals value="fraction"><default param="aperture"><value/></default></equals>
          <equals value="profile">
            <default param="aperture"><value/></default>
            <default param="distance"><value/></default>
            <default param="quantity"><value>auto</value></default>
          </equals>
          <equals value="spectrum">
            <default param="aperture"><value/></default>
            <default param="spectralaxis"><value>auto</value></default>
            <default param="quantity"><value>auto</value></default>
          </equals>
        </when>
      </constraints>
    </input>
    <returns type="record">
      A dict of plain values: outputs (parameter to path), nvectors, step, warnings and version.
    </returns>
    <example>
      polplot(prefix='m51', plotfile='m51.pdf', vectorscale='polf')
      polplot(prefix='m51', plotfile='i.pdf', background='I', step='nyquist', offsets=True)
      polplot(prefix='m51', plotfile='over.pdf', background='m51_I.fits', contourimage='poli')
      polplot(prefix='m51', plotfile='check.png', kind='check')
    </example>
  </task>
</casaxml>
