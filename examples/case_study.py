"""The case study of Oyama (2024), on a generated district and generated trips.

python examples/case_study.py [FOLDER]      # for the pictures; by default `output`
"""

import sys
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import glrl_fast as gl
from glrl_fast import generated

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

# Greenery is global in Model 1, local in Models 2 and 3, and both in Models 4 and 5.
network = generated.district()
base = {"len": "length", "cross": "crosswalk", "walk": "sidewalk * length", "uturn": "uturn"}
known, seen, fixed = (
    base | {"green_global": "green * length"},
    {"green": "green * length"},
    {"uturn": -20},
)
models = {
    "Model 1": gl.Model(network, known, fixed=fixed),
    "Model 2": gl.Model(network, base, seen, fixed),
    "Model 3": gl.Model(network, base, seen, fixed, mu_g="estimate"),
    "Model 4": gl.Model(network, known, seen, fixed),
    "Model 5": gl.Model(network, known, seen, fixed, mu_g="estimate"),
}
truth = models["Model 3"].at(generated.TRUE_PARAMS | {"mu_g": 1.28})
paths = truth.simulate(generated.district_demand(network, n_trips=1000), seed=0)

fits = {name: model.fit(paths, start="prism") for name, model in models.items()}
print(gl.compare(fits).round(3).T.to_string())
tests = {
    pair: gl.likelihood_ratio_test(*(fits[f"Model {n}"] for n in pair))
    for pair in [(2, 3), (2, 4), (3, 5)]
}
print(pd.DataFrame(tests.values(), [f"Model {a} against {b}" for a, b in tests]).round(4))

first_three = list(models)[:3]
boots = {name: fits[name].bootstrap(100, seed=0) for name in first_three}
validation = gl.cross_validate({name: models[name] for name in first_three}, paths, splits=20)
profiles = {name: fits[name].profile_gamma() for name in first_three}
print(validation)

# Lengths and widths are in tens of metres. The last two are metres for every 100 m walked.
willingness = {
    (name, label): boot.ratio(term, "len", scale)
    for name, boot in boots.items()
    for label, term, scale in [
        ("a crosswalk", "cross", -10),
        ("1 m more sidewalk", "walk", -10),
        ("0.1 more greenery", "green" if "green" in boot.params else "green_global", -10),
    ]
}
print("Willingness to walk, in metres")
print(pd.DataFrame(willingness.values(), pd.MultiIndex.from_tuples(willingness)).round(1))

figure, axes = plt.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
gl.plots.coefficients(boots, axes[0])
gl.plots.validation(validation, axes[1])
gl.plots.gamma_profile(profiles, axes[2])
figure.savefig(folder / "estimates.png", dpi=100)

# A quiet route leaves the usual one at node 494. Part B is its first link, and part A the rest.
demand = pd.DataFrame({"origin": [602], "destination": [412], "flow": [100]})
link_between = network.links.reset_index().set_index(["source", "target"])["link_id"]
quiet = link_between[list(pairwise([494, 493, 492, 465, 438, 411, 412]))].tolist()
part_a, green = quiet[1:], network.links["green"]
scenarios = {
    name: network.assign(green=(green + 0.4 * green.index.isin(links)).clip(upper=1))
    for name, links in {"A alone": part_a, "A and B": quiet}.items()
}

gains = pd.DataFrame()
figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
for row, (label, name) in zip(axes, [("Global", "Model 1"), ("Local", "Model 3")], strict=True):
    before = fits[name].choice().flows(demand)
    gl.plots.flow_map(network, before, row[0], limit=100).set_title(
        f"{label} greenery: 100 walkers"
    )
    for ax, (scenario, greened) in zip(row[1:], scenarios.items(), strict=True):
        after = fits[name].choice(greened).flows(demand)
        gains.loc[label, scenario] = (after - before)[part_a].mean()
        gl.plots.flow_difference_map(network, before, after, ax, limit=20)
        ax.set_title(f"Greening {scenario}: {gains.loc[label, scenario]:+.1f} on A")
for ax in axes.flat:
    ax.set(xlim=(200, 620), ylim=(860, 1420))
    for text, nodes in {"start": [602], "end": [412], "A": [465, 438], "B": [494, 493]}.items():
        place = network.nodes.loc[nodes, ["x", "y"]].mean()
        ax.annotate(text, place, (-8, 8), textcoords="offset points", ha="right", weight="bold")
figure.savefig(folder / "scenarios.png", dpi=100)
print("More walkers on part A, of 100", gains.round(1), sep="\n")
