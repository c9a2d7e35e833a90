"""Each rival has its authors' search and the protocol's exploration, however it joins a study."""

import dataclasses
import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from common import lqr

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, protocols

pytestmark = pytest.mark.filterwarnings("error:.*explores with noise")
LINQUAX = [name for name in protocols.names() if name.startswith("linquax")]
# What 6df2369 computes from its own files, with an added deepo: four seeds at the given step.
RELEASED = {
    ("dean_laplacian", 60): {
        "thompson": [129.42783483927695, 49.85622799235955, 44.307127678896904, 28.73390157486743],
        "ofu": [112.37333082108523, 43.90437191294365, 30.80016011120196, 45.73544318669083],
        "deepo": [839.866647034415, 850.3403685036063, 778.9225056809258, 808.4903867694998],
    },
    ("linquax_unstable_laplacian", 60): {
        "ofu": [1886.0726975972204, 2098.464817600508, 2114.1399899829453, 1435.0145321583018],
        "deepo": [9830.664156493556, 8055.49059133409, 12226.57344165723, 2933.055095166845],
    },
    # Later its state passes 10⁷, and the fit magnifies a processor's rounding to the sixth digit.
    ("linquax_unstable_laplacian", 20): {
        "thompson": [1506.675853007758, 8182376.3023457825, 13756.739333224428, 333948924.11452997],
    },
}


def final_regret(study, names, **settings):
    only = dataclasses.replace(study, controllers={k: study.controllers[k] for k in names})
    horizon = settings.get("horizon", study.settings["horizon"])
    return only.run(times=[horizon], risk=False, **settings).pseudo_regret.values[..., 0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "T"), RELEASED)
def test_a_copy_of_an_old_protocol_keeps_its_numbers(name, T):
    expected = RELEASED[name, T]
    study = jaxlqr.read_study(Path(__file__).parent / "copies" / f"{name}.toml")
    found = final_regret(study.add("deepo", controllers.deepo), expected, seeds=4, horizon=T)
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"), [("large_transient", 46_290), ("unstable_laplacian", 1_894)]
)
def test_stabl_has_the_regret_of_a_search_like_its_authors(name, expected):
    (regret,) = final_regret(protocols.load(f"linquax_{name}"), ["ofu"])
    assert scipy.stats.trim_mean(regret, 0.25) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_an_added_deepo_keeps_up_with_certainty_equivalence():
    study = protocols.load("dean_laplacian").add("deepo", controllers.deepo)
    regret = final_regret(study, ["deepo", "certainty_equivalent"], seeds=256)
    np.testing.assert_allclose(np.median(regret, axis=1), [101.5, 97.8], atol=0.05)


@pytest.mark.parametrize("name", [*LINQUAX, "dean_laplacian"])
def test_an_added_optimist_has_the_published_search(shared, name):
    published = shared("protocols")[name]["algorithms"]
    study = protocols.load(name).add("a", controllers.ofu).add("b", controllers.thompson)
    for ofu in study.controllers["ofu"], study.controllers["a"]:
        assert (ofu.search.step, ofu.iterations) == tuple(
            published["ofu"][key] for key in ("step", "iterations")
        )
    if name in LINQUAX:
        plant, thompson = study.plant, study.controllers["b"]
        bound = 20 * np.trace(lqr(plant.A, plant.B, plant.Q, plant.R)[0])
        assert [ofu.search.cost_bound, thompson.cost_bound] == pytest.approx([bound] * 2, rel=1e-4)
        assert thompson.draws == published["thompson"]["draws"]


class Inheriting(controllers.certainty_equivalent):
    def choose(self, fit, view):
        choice = super().choose(fit, view)
        return choice._replace(gain=0.9 * choice.gain)


class Declaring(controllers.Learner):
    exploration: float = 1.0

    def choose(self, fit, view):
        size = self.exploration * view.known.sigma * view.time**-0.5
        return super().choose(fit, view)._replace(exploration=size)


class Quiet(controllers.Learner):
    def choose(self, fit, view):
        return super().choose(fit, view)


class Loud(controllers.Learner):
    def choose(self, fit, view):
        A, B = jnp.split(fit.model, [len(fit.model)], axis=1)
        found = jaxlqr.dare(A, B, view.known.Q, view.known.R)
        return controllers.Choice(found.K, fit.model, found.ok, view.time**-0.25)


class LoudOnTheHost(controllers.Learner):
    on_host = True

    def choose(self, fit, view):
        return controllers.Choice(self.K0, fit.model, True, float(view.time) ** -0.25)


@pytest.mark.parametrize("name", ["bartos_aircraft", "bartos_uav", "dean_laplacian", LINQUAX[0]])
@pytest.mark.parametrize("kind", [controllers.deepo, controllers.robust, Inheriting, Declaring])
def test_an_added_learner_has_the_protocols_exploration(name, kind):
    study = protocols.load(name).add("mine", kind)
    expected = 0.0 if name in LINQUAX else 0.1
    assert study.controllers["mine"].exploration * study.plant.sigma == pytest.approx(expected)
    assert study.add("mine", kind, exploration=3.0).controllers["mine"].exploration == 3


@pytest.mark.parametrize("name", LINQUAX)
def test_every_added_learner_has_the_opening_phase(name):
    study = protocols.load(name).add("own", Quiet).add("laglq", controllers.laglq)
    assert {learner.explore_until for learner in study.controllers.values()} == {36}
    sizes = [study.controllers[k].exploration for k in ("ofu", "thompson", "med", "laglq")]
    assert {*sizes, study.controllers["own"].warmup_exploration} == {2}


def test_a_learner_added_to_a_copy_of_the_file_has_it_too(tmp_path):
    added = '\n[controllers.a]\nkind = "deepo"\n[controllers.b]\nkind = "deepo"\ndecay = 0.5\n'
    (tmp_path / "mine.toml").write_text(protocols.text("dean_laplacian") + added, "utf-8")
    a, b = map(jaxlqr.read_study(tmp_path / "mine.toml").controllers.get, "ab")
    assert (a.exploration, a.decay, a.clock) == (0.1, 1 / 3, "epoch")
    assert a.update_times(200).tolist() == [1, 11, 31, 61, 101, 151]
    assert (b.exploration, b.decay) == (0.1, 0.5)


@pytest.mark.parametrize(
    "kind",
    [
        Loud,
        LoudOnTheHost,
        controllers.deepo(np.zeros((3, 3))),
        functools.partial(controllers.deepo),
    ],
)
def test_noise_that_the_study_cannot_set_is_called_out(kind):
    usual = 0.1 * 5 ** (-1 / 3)
    with pytest.warns(ResultWarning, match=f"mine explores .* {100**-0.25:.2g} .* is {usual:.2g}"):
        protocols.load("dean_laplacian").add("mine", kind)


def test_a_learner_that_a_function_makes_is_said_to_lack_the_setup():
    with pytest.warns(ResultWarning, match="does not get the study's .*search.*warmup"):
        protocols.load("dean_laplacian").add("mine", functools.partial(controllers.ofu, ridge=1))


def test_defaults_leave_alone_what_is_not_theirs():
    class Own(controllers.ofu):
        search: str = "mine"

    told = np.ones((3, 6), bool)
    study = protocols.load("dean_laplacian").add("own", Own)
    study = study.add("told", controllers.hint_entries, entries=told)
    assert study.controllers["own"].search == "mine"
    assert study.controllers["told"].exploration is None


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[defaults.fadeing]\ndecay = 1", "Did you mean 'fading'"),
        ("[defaults.greedy]\ndecay = 1", r"key in \[defaults.greedy\]"),
        ("[defaults.ofu]\nsearch = { steps = 1 }", "Did you mean 'step'"),
    ],
)
def test_a_wrong_table_is_refused(table, message, tmp_path):
    (tmp_path / "mine.toml").write_text(f'plant = "uav"\n{table}', "utf-8")
    with pytest.raises(InputError, match=message):
        jaxlqr.read_study(tmp_path / "mine.toml")
