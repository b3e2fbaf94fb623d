.. list-table:: Detections and classes
   :header-rows: 1

   * - Frames
     - Faintest galaxies found
     - Of those, called stars
     - Faint stars found and called stars
     - Most false sources
     - Error of bright galaxies' totals, in mmag
   * - Simulated
     - 87%
     - 1%
     - 97%
     - 3
     - −1
   * - Simulated, with correlated noise
     - 89%
     - 1%
     - 97%
     - 3
     - −15
   * - Added to SDSS frames
     - 84%
     - 0%
     - 100%
     - not known
     - 34

.. list-table:: Real errors over stated ones, in r and in r−i
   :header-rows: 1

   * - Objects
     - 2.2 to 3.5 mag above the limit
     - 1.2 to 2.2 mag
     - 0.2 to 1.2 mag
   * - Simulated, stars
     - 0.98, 0.99
     - 1.15, 1.12
     - 1.04, 1.04
   * - Simulated, galaxies
     - 0.61, 0.94
     - 0.90, 0.95
     - 0.90, 0.97
   * - Simulated, with correlated noise, stars
     - 1.07, 1.04
     - 1.12, 1.08
     - 1.13, 1.10
   * - Simulated, with correlated noise, galaxies
     - 0.82, 0.95
     - 0.92, 1.06
     - 1.01, 1.03
   * - Added to SDSS frames, stars
     - 0.90, 0.69
     - 0.77, 0.75
     - 1.02, 1.09
   * - Added to SDSS frames, galaxies
     - 0.61, 0.85
     - 0.76, 0.75
     - 0.81, 0.92

