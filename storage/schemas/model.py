"""model.zip, version 1: a tabular model's sparse tables. The model's own class checks that they are distributions."""

from storage.schemas.formats import Format
from storage.schemas.language import Array, Maybe, Real, Whole

TABLES = Format(
    "model",
    {
        "format": Whole(1, 1),
        "discount": Real(0, 1),
        "horizon": Maybe(Whole(1)),
        "observations": Whole(1),
        "start": Array("float64", "states"),
        "rewards": Array("float64", "rewards"),
        "moves_offsets": Array("int32", "offsets", within=Real(0)),
        "moves_columns": Array("int32", "arrivals", below="states"),
        "moves_chances": Array("float64", "arrivals"),
        "sensor_offsets": Array("int32", "offsets", within=Real(0)),
        "sensor_columns": Array("int32", "sightings", within=Real(0)),
        "sensor_chances": Array("float64", "sightings"),
        "state_names": Maybe([str]),
        "action_names": Maybe([str]),
        "observation_names": Maybe([str]),
    },
    cap=2**32,
    compress=True,
)
