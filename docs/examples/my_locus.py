from slr_astropy import StellarLocus

curves = {"g": "g.txt", "r": "r.txt", "i": "i.txt", "z": "z.txt"}
StellarLocus.from_filters(curves, name="my camera").write("my_locus.ecsv")
