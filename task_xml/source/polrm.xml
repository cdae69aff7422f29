<?xml version="1.0" encoding="UTF-8"?>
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
      <shared param="imagename"/>
      <shared param="outfile"/>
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
      <shared param="region"/>
      <shared param="box"/>
      <shared param="chans"/>
      <shared param="mask"/>
      <shared param="stretch"/>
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
      <shared param="icut"/>
      <shared param="bfield"/>
      <shared param="outformat"/>
      <shared param="overwrite"/>
      <shared param="smoothto"/>
      <shared param="sigma"/>
      <shared param="showall"/>
      <shared param="angleerrcut"/>
      <shared param="commonbeam"/>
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
        <shared when="mask"/>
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
