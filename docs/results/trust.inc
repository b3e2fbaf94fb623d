.. list-table:: Real fields with one fault each
   :header-rows: 1

   * - What was done
     - Fits
     - Reliable, with 30, 100 and up to 1,000 stars
     - With a caution
     - Confidently wrong (and how many at each size)
   * - Nothing is changed.
     - 261
     - 87%, 94%, 93%
     - 4.2%
     - 0.0% (0, 0, 0)
   * - No locus is named.
     - 261
     - 79%, 94%, 93%
     - 12.6%
     - 0.0% (0, 0, 0)
   * - Only stars with r−i above 0.6 to 0.9 are kept.
     - 261
     - 0%, 0%, 0%
     - 2.3%
     - 0.0% (0, 0, 0)
   * - Only stars with r−i below 0.3 to 0.6 are kept.
     - 261
     - 2%, 10%, 11%
     - 3.1%
     - 0.0% (0, 0, 0)
   * - One band has a colour term of 0.05 to 0.2.
     - 261
     - 57%, 55%, 61%
     - 49.8%
     - 0.8% (2, 0, 0)
   * - Every band has a colour term, of 0.07 rms.
     - 261
     - 64%, 53%, 63%
     - 49.8%
     - 0.8% (1, 0, 1)
   * - The brightest 10 to 70% in one band lose 0.05 to 0.2 mag per mag.
     - 261
     - 48%, 38%, 51%
     - 41.4%
     - 1.1% (3, 0, 0)
   * - The brightest 10 to 30% saturate in r and i, with no flag.
     - 261
     - 74%, 92%, 91%
     - 88.5%
     - 0.0% (0, 0, 0)
   * - One band has a bowl, 0.05 to 0.25 mag deep, across the field.
     - 261
     - 87%, 94%, 94%
     - 51.7%
     - 0.0% (0, 0, 0)
   * - One band has a ghost of 0.1 to 0.3 mag in the middle of the field.
     - 261
     - 89%, 91%, 93%
     - 59.4%
     - 0.0% (0, 0, 0)
   * - Half of the field differs by 0.05 to 0.15 mag in one band.
     - 261
     - 71%, 93%, 93%
     - 69.0%
     - 0.8% (2, 0, 0)
   * - E(B−V) rises by 0.05 to 0.3 across the field.
     - 261
     - 87%, 93%, 91%
     - 24.9%
     - 0.0% (0, 0, 0)
   * - A cloud with an E(B−V) of 0.05 to 0.3 lies behind the nearest 20 to 50% of the stars.
     - 261
     - 30%, 22%, 30%
     - 72.4%
     - 3.1% (4, 2, 2)
   * - Galaxies replace 10 to 40% of the stars.
     - 261
     - 78%, 91%, 95%
     - 10.0%
     - 0.0% (0, 0, 0)
   * - Every band has 0.02 to 0.08 mag of noise that its errors leave out.
     - 261
     - 36%, 34%, 43%
     - 24.9%
     - 0.0% (0, 0, 0)
   * - Two bands are swapped.
     - 261
     - 0%, 0%, 0%
     - 27.6%
     - 0.0% (0, 0, 0)
   * - Real fields in and around star clusters.
     - 144
     - 67%, 73%, 85%
     - 46.5%
     - 0.7% (0, 1, 0)
   * - Real fields inside dust, or on a galaxy.
     - 63
     - 5%, 14%, 14%
     - 79.4%
     - 3.2% (0, 2, 0)

.. list-table:: Fits to a reference, with one fault each
   :header-rows: 1

   * - What was done
     - Fits
     - Reliable
     - With a caution
     - Confidently wrong
   * - Nothing is changed.
     - 132
     - 100.0%
     - 0.0%
     - 0.0%
   * - One band is all that the camera has.
     - 132
     - 100.0%
     - 0.0%
     - 0.0%
   * - Unstated noise of 20 to 50 mmag is in the reference, and a survey lacks z.
     - 132
     - 98.5%
     - 0.8%
     - 0.0%
   * - One band has a colour term of 0.05 to 0.15.
     - 132
     - 100.0%
     - 75.8%
     - 0.0%
   * - Saturation spoils the brightest 10 to 40% in the reference.
     - 132
     - 75.8%
     - 43.2%
     - 0.8%
   * - One band loses 0.1 mag per mag for the brightest 10 to 40%.
     - 132
     - 99.2%
     - 78.0%
     - 6.8%
   * - Clouds dim all bands by up to 0.1 to 0.3 mag across the field.
     - 132
     - 100.0%
     - 100.0%
     - 0.0%
   * - Clouds do the same, and the reference covers half of the field.
     - 132
     - 99.2%
     - 99.2%
     - 2.3%
   * - Only the bluer half of the stars is in the reference.
     - 132
     - 100.0%
     - 1.5%
     - 0.0%

