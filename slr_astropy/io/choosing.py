"""Which of a file's tables holds the objects."""

from ..errors import InputError


def choose_tables(tables: list[tuple[str, int, int]], wanted: int | str | None) -> list[int]:
    """Pick the tables of objects among ``(name, rows, columns)``; LDAC has one per chip."""
    listing = ", ".join(
        f"{i} ({name}: {rows} rows)" for i, (name, rows, n) in enumerate(tables) if n
    )
    real = [index for index, (_, _, columns) in enumerate(tables) if columns]
    if not real:
        raise InputError("there is no table in it. If it is an image, use calibrate_images.")
    if wanted is not None:
        chosen = [i for i in real if i == wanted or tables[i][0].upper() == str(wanted).upper()]
        if not chosen:
            raise InputError(f"there is no table {wanted!r}. With --hdu choose from {listing}.")
        return chosen
    if objects := [index for index in real if tables[index][0].upper().endswith("OBJECTS")]:
        return objects
    plausible = [index for index in real if tables[index][1] > 1 and tables[index][2] >= 3]
    largest = max(plausible or real, key=lambda index: tables[index][1] * tables[index][2])
    if sum(tables[index][2] >= tables[largest][2] / 2 for index in plausible) > 1:
        raise InputError(
            f"several tables could hold the objects: {listing}. Choose one with --hdu (hdu=...)."
        )
    return [largest]
