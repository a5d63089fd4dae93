"""Short runs that between them use every method, codec, target and feature."""

import numpy as np
import pandas as pd

from torchdec.config.schema import SECTIONS
from torchdec.training.feature import Feature

STEPS = 24
COMMON = ["train", "topology={name: complete, agents: 4}", "prox=null", "timeout=60"]
COMMON += ["data={file: rows.csv, target: kind, drop: [size, count, time, site]}"]
COMMON += ["model=mlp", "optimizer={name: nids, lr: 0.05}"]
COMMON += [f"train={{steps: {STEPS}, batch_size: 4, log_every: 6, checkpoint_every: 5}}"]
LINEAR = ["model=linear", "loss=logistic"]
BY_SITE = ["data.agent_column=site", "data.drop=[size, count, time]"]
SLOW = ["clock={compute: [1, 1, 2, 4], latency: 0.5, bandwidth: 1000}"]
OUTAGES = ["outages.schedule=[[1, 3, 11], [2, 9, 17]]"]
NORMED = ["model={name: 'normed.py:Net'}"]
NET = """
from torch import nn

def Net():
    return nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 2))

def steep(x):
    return (x.exp() - x * x.new_tensor([10, 4, 1])).sum(1) + x[:, 0] * x.new_tensor(range(len(x)))

def jumps(x):
    return x.diff(dim=1)

def Dropping():
    return nn.Sequential(nn.Dropout(0.2), nn.Linear(4, 2))
"""


def method(name, **keys):
    own = "".join(f", {key}: {value}" for key, value in keys.items())
    return [f"optimizer={{name: {name}, lr: 0.05{own}}}"]


def target(loss, column, side=""):
    unused = {"kind", "size", "count", "time", "site"} - {column, side and "time"}
    words = [f"loss={loss}", f"data.target={column}", f"data.drop={sorted(unused)}"]
    return words + [f"data.{side}=time"] * bool(side)


SPECIAL = {
    "opapc": method("opapc", weight_decay=0.1, momentum=0),
    "robust_gossip": [*method("robust_gossip", tolerate=1), "topology.agents=7"],
    "local_adam": method("local_adam", local_steps=7),
    "diloco": method("diloco", local_steps=7),
}
PROBLEM = [
    "problem=geometric_median",
    "data=null",
    "model=null",
    "loss=null",
    "train.batch_size=null",
]
PROBLEM += ["dtype=float32"]
OWN = ["problem={name: 'normed.py:steep', start: [0, 1, 0]}", "train.schedule=constant"]
METHODS = {
    name: SPECIAL.get(name, method(name)) + PROBLEM * (not kind.traits.uses_gradient)
    for name, kind in SECTIONS["optimizer"].kinds.items()
}
CODECS = {name: [f"compression={name}"] for name in SECTIONS["compression"].kinds}
TARGETS = {
    "cross_entropy": ["loss={name: cross_entropy, class_weights: balanced}"],
    "logistic": LINEAR,
    "least_squares": target("least_squares", "size"),
    "huber": target("huber", "size"),
    "poisson": target("poisson", "count", "exposure"),
    "cox": [*target("cox", "kind", "time"), "train.batch_size=full"],
}
FEATURES = {
    "a penalty": [*LINEAR, "prox={name: l1, weight: 0.01}", "optimizer.lr=auto"],
    "a problem": [*PROBLEM, "problem=lasso", "optimizer.lr=auto", "topology.agents=40"],
    "solving": [
        *PROBLEM,
        *OWN,
        "train.solve=true",
        "train.steps=60",
        "optimizer.lr=auto",
        "problem.terms=[{prox: {name: l1, weight: 1}, of: 'normed.py:jumps'}]",
    ],
    "a guarded step": [*PROBLEM, *OWN, "optimizer.lr=auto"],
    "tolerance": [*LINEAR, "train.tolerance=0.16", "train.schedule=constant"],
    "patience": ["train.patience=2", "data.validation_fraction=0.2", "train.eval_every=6"],
    "rounds": method("nids", rounds=2),
    "local steps": method("pg_extra", local_steps=3, round_momentum=0.3),
    "sparse rounds": [*SPECIAL["local_adam"], "compression=sparse"],
    "packed mean": [*method("all_reduce", local_optimizer="adamw"), "compression=quantize"],
    "packed Adam": [*method("adam"), "compression=quantize"],
    "clipping": [*method("all_reduce"), "train.clip_grad_norm=0.1"],
    "lost messages": [*method("add_opt"), "topology.message_loss=0.2"],
    "mixed BatchNorm": [*NORMED, "train.batch_norm=mixed"],
    "dropout": ["model={name: 'normed.py:Dropping'}"],
    "a clock": [*SLOW, *method("pg_extra")],
    "a clock and a codec": [*SLOW, "compression=quantize"],
    "smaller batches": [*SLOW, "train.pace=auto"],
    "held gradients": [*SLOW, *LINEAR, "train.pace=auto", "train.batch_size=full"],
    "fewer steps": [*SLOW, *SPECIAL["local_adam"], "train.pace=auto"],
    "outages": [*OUTAGES, *LINEAR, "optimizer.lr=auto"],
    "outages of a tracker": [*OUTAGES, *method("add_opt"), "topology={name: ring, directed: true}"],
    "outages of AdamW": [*OUTAGES, *method("all_reduce", local_optimizer="adamw")],
    "outages in a round": [*OUTAGES, *SPECIAL["diloco"]],
    "SVRG": ["train.variance_reduction=svrg", *OUTAGES],
    "personal": ["model.personal=2"],
    "privacy": ["privacy={epsilon: 3, simulation_key: 1}"],
    "pairwise noise": ["privacy={epsilon: 3, simulation_key: 1, noise: pairwise}"],
    "pretrained": [
        "data={file: texts.csv, target: category, text: text, drop: []}",
        "model={name: pretrained, id: base, lora: 2}",
    ],
    "a site that only tests": [
        *LINEAR,
        *BY_SITE,
        "model.site_intercepts=true",
        "data.test_sites=[3]",
    ],
    "alone": ["train.alone=true", *BY_SITE],
    "coefficients": [*LINEAR, "train.coefficients=true", "train.alone=true", *BY_SITE],
    "a chosen penalty": [*LINEAR, "train.coefficients=true", "prox={name: l1, weight: auto}"],
    "penalized coefficients": [*LINEAR, "train.coefficients=true", "prox={name: l1, weight: 0.01}"],
    **{
        f"liars who use {attack}": [
            *SPECIAL["robust_gossip"],
            f"liars={{agents: [1], attack: {attack}}}",
        ]
        for attack in ("noise", "sign_flip", "alie", "dissensus")
    },
}
JOBS = {**FEATURES, **TARGETS, **CODECS, **METHODS}
SECURE = ["train", "topology={name: ring, agents: 3}", "secure=true", "elastic=true", "timeout=30"]
SECURE += ["data={files: '{agent}.csv', target: kind, drop: site}", "model=mlp", "prox=null"]
SECURE += ["train={steps: 48, batch_size: 4, checkpoint_every: 5}"]


def write_files(with_base=False):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((120, 4))
    score = x @ [1, -1, 0.5, 0]
    table = pd.DataFrame(x, columns=list("abcd")).assign(
        kind=1 * (score + rng.logistic(size=120) > 0),
        size=score + rng.standard_normal(120),
        count=rng.poisson(np.exp(score / 2)),
        time=rng.exponential(np.exp(-score / 2)).round(1) + 0.1,
        site=np.arange(120) % 4,
    )
    table.to_csv("rows.csv", index=False)
    for site in range(3):
        table[site::3].to_csv(f"{site}.csv", index=False)
    if with_base:
        import tiny_models

        tiny_models.write_model("bert")
        tiny_models.texts(60).to_csv("texts.csv", index=False)
    with open("normed.py", "w") as file:
        file.write(NET)


def all_features(kind=Feature):
    """Every class of feature that a run can have."""
    found = {own for each in kind.__subclasses__() for own in all_features(each)}
    return found | {own for own in kind.__subclasses__() if own.__module__.startswith("torchdec")}
