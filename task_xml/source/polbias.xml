<?xml version="1.0" encoding="UTF-8"?>
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="polbias" category="analysis">
    <shortdescription>Polarised intensity and angle without the noise bias</shortdescription>
    <description>
      Makes maps of the linear polarisation from Stokes Q and U. Unlike sqrt(Q^2 + U^2), the intensity
      averages to zero on blank sky, so it may be summed and smoothed. It has negative pixels: keep them,
      since clipping would bring the bias back.

      region, box, chans and mask choose only what is written. The noise and each pixel's neighbours
      come from the whole plane. Errors count the noise, and leakage if it is given.
    </description>
    <input>
      <shared param="imagename"/>
      <shared param="outfile"/>
      <param name="products" type="stringVec">
        <shortdescription>Maps to write, or 'all'</shortdescription>
        <description>
          poli: intensity. pola: angle. polf: fraction. polierr, polaerr, polferr: their errors. noise: a
          map of the noise without the signal. rms: the noise level that was used. snr: poli / polierr.
          'all': all that the input allows.
        </description>
        <value type="vector"><value>poli</value><value>pola</value></value>
        <allowed kind="enum">
          <value>poli</value> <value>pola</value> <value>polf</value> <value>polierr</value>
          <value>polaerr</value> <value>polferr</value> <value>noise</value> <value>rms</value>
          <value>snr</value> <value>all</value>
        </allowed>
      </param>
      <shared param="region"/>
      <shared param="box"/>
      <shared param="chans"/>
      <shared param="mask"/>
      <shared param="stretch"/>
      <param name="snrcut" type="any">
        <shortdescription>Mask angle and fraction below this S/N</shortdescription>
        <description>
          Mask pola, polf and their errors where snr is below this; 0 and '' keep all.
          poli is never cut, since that would bias its sums. The fractions that pass a cut
          are too high on average, so take mean fractions from polflux.
        </description>
        <type>double</type><type>string</type>
        <value type="string"/>
        <allowed kind="range"><value range="min">0</value></allowed>
      </param>
      <shared param="icut"/>
      <shared param="bfield"/>
      <shared param="outformat"/>
      <shared param="overwrite"/>
      <shared param="method"/>
      <shared param="boxsize"/>
      <shared param="cfactor"/>
      <shared param="angleimage"/>
      <shared param="rmrange"/>
      <shared param="smoothto"/>
      <shared param="sigma"/>
      <shared param="showall"/>
      <shared param="angleerrcut"/>
      <param name="anglemode" type="string">
        <shortdescription>Each pixel's own angle, or the filter's</shortdescription>
        <description>
          'pixel' is the angle of the pixel's own Q and U. 'filtered' is the angle from its surroundings, which
          is less noisy but misses fine structure. 'auto' is 'filtered', except that 'adaptive' and 'spectral'
          give a pixel of S/N 3 or more its own angle. polaerr describes the angle that is given.
        </description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value> <value>pixel</value> <value>filtered</value>
        </allowed>
      </param>
      <shared param="guide"/>
      <shared param="commonbeam"/>
      <shared param="binchans"/>
      <shared param="derotate"/>
      <shared param="baseline"/>
      <shared param="leakage"/>
      <shared param="sigmau"/>
      <shared param="noisecorrelation"/>
      <shared param="pbimage"/>
      <shared param="noiseregion"/>
      <shared param="noisechans"/>
      <shared param="inputstokes"/>
      <shared param="frequencies"/>
      <shared param="inputbeam"/>
      <shared param="parallel"/>
      <constraints>
        <shared when="method"/>
        <shared when="mask"/>
      </constraints>
    </input>
    <returns type="record">
      A dict of plain values: method (the one used), reason, outputs (product to path), warnings, unit,
      version, channels, and a list for each of sigma (the median over the map), sigmacentre (at its middle),
      sigmasource (what it was measured on), noisecorrelation (pixels) and blankmean (the mean of blank sky
      in the result, in sigma), with None where it is not known. sigma0 is the noise where the primary beam
      is 1, for every channel of the image; give it as sigma to repeat the run.
    </returns>
    <example>
      polbias(imagename='m51.image', outfile='m51')
      polbias(imagename='m51.image', outfile='m51', products='all', snrcut=3, overwrite=True)
    </example>
  </task>
</casaxml>
