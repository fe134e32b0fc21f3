"""Loading opens no other file. The one that these files name is an empty one of our own."""

import builtins
import copy

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from tests.storage import editing

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

DATA = pd.DataFrame(
    {
        "y": np.random.default_rng(0).normal(size=30),
        "t": pd.date_range("2020-01-01", periods=30, freq="31h", tz="UTC"),
        "g": np.resize(["a", "b"], 30),
    }
)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "model.bbe"
    bbe.fit("y ~ I(t.dt.hour) + s(t, k=4) + g", DATA, chains=1, draws=10).save(path)
    return editing.read(path)


@pytest.fixture
def other(tmp_path, monkeypatch):
    """A file that the test must leave unopened."""
    file, opened, real_open = tmp_path / "other", [], builtins.open
    file.touch()
    monkeypatch.setattr(
        builtins, "open", lambda x, *a, **k: opened.append(x) or real_open(x, *a, **k)
    )
    yield file
    assert str(file) not in map(str, opened)


@pytest.mark.parametrize(
    "code",
    [
        "pd.Timestamp('2020', tz='ZONE')",
        "Stamp('2020', tz='dateutil/:PATH')",
        "Stamp('2020', tz='dateutil/../../..PATH')",
        "Stamp('2020', tz='date' + 'util/' + 'PATH')",
        "Stamp('2020', tz=zone)",
        "Stamp('2020', **dict(tz=zone))",
        "Stamp('2020', **{'tz': zone})",
        "Stamp('2020').tz_localize(zone)",
        "Stamp.tz_localize(Stamp('2020'), zone)",
        "T.dt.tz_convert([zone][0])",
        "T.dt.tz_convert(T.astype(str).str.slice(0, 0)[0] + zone)",
        "T.astype('datetime64[ns, ZONE]')",
        "T.astype({'t': 'datetime64[ns, ZONE]'})",
        "T.to_numpy('datetime64[ns, ZONE]')",
        "pd.Categorical(T, None, None, 'datetime64[ns, ZONE]')",
        "Labels(T, None, None, 'datetime64[ns, ZONE]')",
        "[Labels][0](T, None, None, 'datetime64[ns, ZONE]')",
        "T.astype(str).map(Stamp, tz=zone)",
        "max([zone], key=T.dt.tz_convert)",
        "I(T.dt.tz_convert)(zone)",
        "T.dt.day_name('PATH')",
        "T.dt.month_name(locale='PATH')",
        "str(b'a', 'rot13')",
        "str(b'a', encoding='rot13')",
        "dict(dtype=str)['dtype'](b'a', 'rot13')",
    ],
)
def test_no_expression_is_handed_a_path_or_a_module(original, path, other, code):
    document, arrays = copy.deepcopy(original)
    code = code.replace("ZONE", "dateutil/PATH").replace("PATH", str(other))
    code = code.replace("T.", "_columns['t'].").replace("(T,", "(_columns['t'],")
    node = next(
        node for node, key in editing.places(document) if key == "code" and "hour" in node[key]
    )
    node["code"] = f"[{node['code']}, {code}][0]"
    node["values"] = {"zone": f"dateutil/{other}"}
    node["library"] = {"pd": "pandas", "Stamp": "pandas.Timestamp", "Labels": "pandas.Categorical"}
    editing.write(path, document, arrays)
    with pytest.raises(bbe.StorageError, match="would evaluate"):
        bbe.load(path)


@pytest.mark.parametrize("place", ["zone", "dates", "labels", "index"])
def test_no_stored_value_is_built_with_a_path(original, path, other, place):
    document, arrays = copy.deepcopy(original)
    zone = f"dateutil/{other}"
    node = next(node for node, key in editing.places(document) if key == place)
    if place == "zone":
        node["zone"] = zone
    elif place == "dates":
        node["dates"][1] = zone
    else:
        node[place][1 + (place == "labels") :] = [f"datetime64[ns, {zone}]"]
    editing.write(path, document, arrays)
    with pytest.raises(bbe.StorageError):
        bbe.load(path)


@pytest.mark.parametrize(
    "zone", ["America/Argentina/Buenos_Aires", "dateutil/Europe/London", "+02:00"]
)
def test_time_zones_by_name_are_saved_and_loaded(path, zone):
    results = bbe.fit(f"y ~ I(t.dt.tz_convert({zone!r}).dt.hour)", DATA, chains=1, draws=10)
    results.save(path)
    assert bbe.load(path).predict(DATA).equals(results.predict(DATA))
