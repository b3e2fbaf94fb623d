.. list-table:: Real fields with one fault each
   :header-rows: 1

   * - What was done
     - Fits
     - Reliable, with 30, 100 and up to 1,000 stars
     - Confidently wrong (and how many at each size)
   * - Nothing is changed.
     - 261
     - 91%, 97%, 97%
     - 0.0% (0, 0, 0)
   * - No locus is named.
     - 261
     - 91%, 97%, 97%
     - 0.0% (0, 0, 0)
   * - Only stars with r−i above 0.6 to 0.9 are kept.
     - 261
     - 0%, 0%, 0%
     - 0.0% (0, 0, 0)
   * - Only stars with r−i below 0.3 to 0.6 are kept.
     - 261
     - 2%, 13%, 11%
     - 0.0% (0, 0, 0)
   * - One band has a colour term of 0.05 to 0.2.
     - 261
     - 60%, 57%, 62%
     - 0.8% (2, 0, 0)
   * - Every band has a colour term, of 0.07 rms.
     - 261
     - 71%, 53%, 64%
     - 0.8% (1, 0, 1)
   * - The brightest 10 to 70% in one band lose 0.05 to 0.2 mag per mag.
     - 261
     - 52%, 37%, 49%
     - 0.8% (2, 0, 0)
   * - The brightest 10 to 30% saturate in r and i, with no flag.
     - 261
     - 79%, 93%, 94%
     - 0.0% (0, 0, 0)
   * - One band has a bowl, 0.05 to 0.25 mag deep, across the field.
     - 261
     - 90%, 97%, 97%
     - 0.0% (0, 0, 0)
   * - One band has a ghost of 0.1 to 0.3 mag in the middle of the field.
     - 261
     - 91%, 97%, 97%
     - 0.4% (1, 0, 0)
   * - Half of the field differs by 0.05 to 0.15 mag in one band.
     - 261
     - 74%, 97%, 97%
     - 0.8% (2, 0, 0)
   * - E(B−V) rises by 0.05 to 0.3 across the field.
     - 261
     - 92%, 94%, 97%
     - 0.0% (0, 0, 0)
   * - A cloud with an E(B−V) of 0.05 to 0.3 lies behind the nearest 20 to 50% of the stars.
     - 261
     - 83%, 93%, 93%
     - 5.7% (9, 2, 4)
   * - Galaxies replace 10 to 40% of the stars.
     - 261
     - 83%, 94%, 98%
     - 0.0% (0, 0, 0)
   * - Every band has 0.02 to 0.08 mag of noise that its errors leave out.
     - 261
     - 40%, 36%, 44%
     - 0.0% (0, 0, 0)
   * - Two bands are swapped.
     - 261
     - 0%, 0%, 0%
     - 0.0% (0, 0, 0)
   * - Real fields in and around star clusters.
     - 108
     - 81%, 100%, 100%
     - 0.9% (0, 1, 0)
   * - Real fields inside dust, or on a galaxy.
     - 54
     - 22%, 50%, 17%
     - 5.6% (1, 2, 0)

