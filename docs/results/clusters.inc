.. list-table:: Cluster redshifts
   :header-rows: 1

   * - Systems
     - Reliable
     - rms of Δz/(1+z)
     - Within the stated error
     - Off by over 5σ
   * - Mocks of 20 DES galaxies in grizy, z = 0.1 to 0.9
     - 150 of 150
     - 0.44%
     - 69%
     - 0
   * - Mocks of 20 DES galaxies in griz, z = 0.1 to 0.9
     - 150 of 150
     - 0.41%
     - 76%
     - 0
   * - Mocks of 6 DES galaxies in grizy, z = 0.1 to 0.9
     - 47 of 150
     - 0.93%
     - 72%
     - 0
   * - Their fields alone
     - 2 of 150
     - none
     - none
     - none
   * - Real SDSS clusters
     - 5 of 5
     - 0.59%
     - 40%
     - 0
   * - Real SDSS groups, some of which may be projections
     - 12 of 20
     - 1.99%
     - 42%
     - 1
   * - Random places in SDSS, which hold real groups too
     - 3 of 200
     - none
     - none
     - none
   * - Simulated images of the relation itself, z = 0.3
     - 8 of 8
     - 0.35%
     - 88%
     - 0
   * - Simulated images of the relation itself, z = 0.6
     - 8 of 8
     - 0.70%
     - 75%
     - 0
   * - Simulated images of the relation itself, z = 0.85
     - 7 of 8
     - 0.93%
     - 57%
     - 0

