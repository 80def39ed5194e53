"""Tables with coordinates, in the forms in which people have them, are layers."""

import pandas as pd
import pytest

import pp_mer as pm
from tests.conftest import PUBLIC, needs_public
from tests.roads.test_roads import net_at


def street():
    return net_at([(-90.00, 32.00), (-89.99, 32.00), (-89.98, 32.00)])


@pytest.mark.parametrize(
    "text",
    [
        "ID,NAME,LATITUDE,LONGITUDE\n1,Clinic,32.0004,-89.9902\n2,Station 4,31.9997,-89.9801\n",
        "Facilities 2024\n\nName;Lon;Lat\nClinic;-89,990;32,000\nStation 4;-89,980;32,000\n",
        "X,Y,name,longitude,latitude\n-10017650,3763363,Clinic,-89.99,32\n-10016530,3763271,Station 4,-89.98,32\n",
        "name\tlng\tlat\tp_kw\nClinic\t-89.99\t32\t\nUnknown\t\t\t\nStation 4\t-89.98\t32\t10\n",
        "name,lon,lat,beds\nClinic,-89.99,32,40\nStation 4,-89.98,32,2\nTotal,-179.97,64,42\n",
        "name,lon,lat\n,degrees_east,degrees_north\n---,---,---\nClinic,-89.99,32\nStation 4,-89.98,32\n",
        "name,lon,lat\nClinic\0\0,-89.99,32\nStation 4,-89.98,32\n",
    ],
)
def test_each_row_is_a_facility_at_its_nearest_bus(text, tmp_path):
    (file := tmp_path / "facilities.csv").write_text(text)
    found = pm.create_critical_facilities(street(), file)
    assert found[["name", "bus"]].to_numpy().tolist() == [["Clinic", 1], ["Station 4", 2]]


def test_a_workbook_and_a_frame_are_read_too(tmp_path):
    frame = pd.DataFrame({"name": ["Clinic"], "Longitude": [-89.98], "Latitude": [32.0]})
    frame.to_excel(tmp_path / "facilities.xlsx", index=False)
    for table in (frame, tmp_path / "facilities.xlsx"):
        assert pm.create_critical_facilities(street(), table).bus.tolist() == [2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,x,y\nClinic,-10017650,3763363\n", "no coordinate system"),
        ("name,lon,lat\nClinic,-10017650,3763363\n", "claims to be in degrees"),
        ("name,lon,lat\nClinic,west,32\n", "row 2, lon"),
        ("name,beds,lat,lon\nClinic,1,020,32,-89.99\n", "row 2: it has more cells"),
        ("name,address\nClinic,Main Street\n", "longitude and latitude"),
    ],
)
def test_a_table_that_names_no_places_is_refused(text, words, tmp_path):
    (file := tmp_path / "facilities.csv").write_text(text)
    with pytest.raises(pm.InputError, match=words):
        pm.create_critical_facilities(street(), file)


@needs_public
def test_a_table_from_hifld_is_read():
    file = PUBLIC / "gis" / "hifld" / "sample_emergency_medical_centers.csv"
    rows = pd.read_csv(file)
    net = net_at([(rows.LONGITUDE[0] + 0.1, rows.LATITUDE[0]), *zip(rows.LONGITUDE, rows.LATITUDE)])
    found = pm.create_critical_facilities(net, file)
    assert found.name.tolist() == rows.NAME.tolist() and found.bus.tolist() == list(range(1, len(rows) + 1))
