"""The report's first paragraph, which a paper's section on methods could take over."""

from typing import Any

_LINEAR = {
    "logistic": "logistic regression",
    "cross_entropy": "multinomial logistic regression",
    "least_squares": "linear regression",
    "huber": "robust linear regression with Huber's loss",
    "poisson": "Poisson regression",
    "cox": "Cox proportional hazards model",
}
_NETWORKS = {"mlp": "multilayer perceptron", "pretrained": "pretrained network"}
_PENALTIES = {"l1": "lasso", "squared_l2": "ridge", "elastic_net": "elastic net"}
_STRATA = {
    "sites": "It is stratified by site, so each site has its own baseline hazard",
    "agents": "It is stratified by the agents among which the table was dealt out",
    None: "It has one stratum",
}


def title(record: dict[str, Any], settings: dict[str, Any]) -> str:
    kind = _kind(settings)
    return kind[0].upper() + kind[1:] + (f" of {record['target']}" if "target" in record else "")


def opening(summary: dict[str, Any], record: dict[str, Any], settings: dict[str, Any]) -> str:
    if "problem.name" in settings:
        return f"{summary['agents']} agents solved this problem together."
    counts = summary.get("analysed")
    if not counts:
        return (
            f"{summary['agents']} agents took part. An earlier torchdec finished this run, and "
            "kept no record of its rows. To have one, run it again with --overwrite."
        )
    sentences = [
        *_model(counts, record, settings),
        *_sites(summary, counts),
        *_rows(counts, settings),
    ]
    return " ".join(sentences)


def _kind(settings: dict[str, Any]) -> str:
    if "problem.name" in settings:
        return "a joint solution"
    model, loss = settings.get("model.name", ""), settings.get("loss.name", "")
    if model == "linear":
        return _LINEAR.get(loss, "linear model")
    return _NETWORKS.get(model, "neural network")


def _model(counts: dict[str, Any], record: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    target, event = record.get("target"), counts["event"]
    text = f"The model is a {_kind(settings)}" + (f" of {target}" if target else "")
    if penalty := settings.get("prox.name"):
        text += (
            f", with the {_PENALTIES[penalty]} penalty"
            if penalty in _PENALTIES
            else ", with a penalty"
        )
    found = [f"{text}."]
    if settings.get("prox.weight") == "auto":
        found.append("Its weight was chosen by five-fold cross-validation.")
    if event is not None:
        is_comparison = target and target in event and any(sign in event for sign in "<>")
        found.append(
            f"The event is {event if is_comparison or not target else f'{target} = {event}'}."
        )
    if exposure := settings.get("data.exposure"):
        found.append(f"It is of the rate for one unit of {exposure}.")
    if "strata" in counts:
        time = settings.get("data.time")
        found.append(
            f"{_STRATA[counts['strata']]}. The time is {time}, and ties follow Efron's rule."
        )
    if settings.get("model.site_intercepts"):
        found.append("Each site has its own intercept.")
    return found


def _sites(summary: dict[str, Any], counts: dict[str, Any]) -> list[str]:
    if not (sites := counts["sites"]):
        return [f"It was fitted to one data set, split over {_many(summary['agents'], 'agent')}."]
    fitted = [site["name"] for site in sites if site["training_rows"]]
    found = [f"It was fitted by {_many(len(fitted), 'site')} ({_joined(fitted)})."]
    if others := [site["name"] for site in sites if not site["training_rows"]]:
        subject = f"Site{'s' * (len(others) > 1)} {_joined(others)}"
        found.append(f"{subject} took no part in the fit, and served for an external validation.")
    return found


def _rows(counts: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    found = []
    if (read := counts["read_rows"]) is not None:
        found.append(f"Of {_many(read, 'row')} read, {counts['dropped_rows']:,} were dropped.")
    text = f"The fit is of {_many(counts['training_rows'], 'row')}"
    if counts["events"] is not None:
        text += f" with {_many(counts['events'], 'event')}"
    if counts["follow_up"]:
        unit = settings.get("data.time") or settings.get("data.exposure")
        digits = ",.0f" if counts["follow_up"] >= 1000 else ".4g"
        text += f", in which {unit} adds up to {counts['follow_up']:{digits}}"
    held = [f"{counts[f'{use}_rows']:,} {text}" for use, text in _HELD if counts[f"{use}_rows"]]
    return [*found, f"{text}.", *[f"Of the other rows, {' and '.join(held)}."] * bool(held)]


_HELD = [("validation", "served to choose the model"), ("test", "were kept for testing")]


def _many(count: float, thing: str) -> str:
    return f"{count:,.12g} {thing}{'s' * (count != 1)}"


def _joined(names: list[str]) -> str:
    names = names if len(names) <= 30 else [*names[:29], f"{len(names) - 29} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
