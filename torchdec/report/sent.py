"""What a site has sent, in words for whoever answers for its data."""

from collections import Counter
from typing import Any

MEANINGS = {
    "Steps": "The training method's messages: the model or its gradient, with the step size.",
    "Framing": "The headers of messages, with no content.",
    "Signals": "That the site is ready, has met no error or has finished, and random tokens.",
    "Settings": "The run's settings and the model's shape, with no path or file name.",
    "Addresses and presence": "The site's network address, and who is connected.",
    "Why a site stopped": "Whether a site met an error while setting up, without its text.",
    "Failures during training": "The step at which the site failed, and whom it waited for.",
    "Checksums": "Short digests, to confirm that all sites hold the same code and model.",
    "Checksums of column names": "A short digest of each column's name.",
    "Column names": "The names that other sites have too, and what the file declares of them.",
    "Sizes": "The numbers of rows, and of filled cells in each column.",
    "Common categories and labels": "The values that several of the site's rows share.",
    "Classes in training": "Which values of the target occur among the training rows.",
    "Class counts": "The number of training rows in each class.",
    "Sums of the target": "The number of events, and sums of the target and of follow-up.",
    "Scaling": "Each input's count, mean and variance.",
    "Description": "The figures of the table that describes the data, and the number of events.",
    "Profiles of columns": "Each column's typical size and spread, to compare the sites.",
    "Verdicts": "Which of the fixed warnings apply to the site's data.",
    "Noisy statistics": "Categories, means and variances, each with noise.",
    "Public keys": "Public keys, from which pairs of sites derive their masks or noise.",
    "Columns of an earlier model": "The columns and scaling of the model that goes on learning.",
    "Curvature": "How sharply the loss bends, to choose the step.",
    "Sums of a solver": "The model, its gradient, and lengths that steer the solver.",
    "Models": "The model's weights.",
    "Optimizer state": "Sums of the method's corrections and momentum.",
    "Distances": "How far the sites' models are from each other.",
    "Figures of each agent": "The site's own loss, accuracy and distance from the mean model.",
    "Scores": "Sums of the loss and of the right answers.",
    "Scores of each site": "The site's own scores on its test rows.",
    "Histograms of scores": "How many test rows of each class fall into each range of the score.",
    "Final gradient": "The loss's gradient at the final model, summed over the rows.",
    "Second derivatives": "The loss's first and second derivatives, summed over the rows.",
    "Sizes of folds": "The rows and events in each fold, and how often each input is not 0.",
    "Times": "The seconds spent computing and waiting.",
    "Curves of a comparison": "The figures of runs that had finished.",
    "What a script gathers": "What the site's own script chose to share.",
}
_UNMASKED_IN_A_SECURE_RUN = {
    "Steps": "The step size and a checksum of the settings, beside each masked message.",
    "Models": "The weights that all sites start from.",
}


def sent_rows(lines: list[dict[str, str]], is_secure: bool) -> list[dict[str, Any]]:
    totals = Counter[tuple[str, str]]()
    for line in lines:
        if line["masked"] in ("yes", "no") and line["bytes"].isdecimal():  # else it was cut
            totals[line["kind"], line["masked"]] += int(line["bytes"])
    rows = []
    for (kind, masked), count in sorted(totals.items()):
        meanings = MEANINGS | (_UNMASKED_IN_A_SECURE_RUN if is_secure and masked == "no" else {})
        name = "Checks for errors" if kind == "Why a site stopped" else kind
        rows.append({"kind": name, "meaning": meanings.get(kind), "masked": masked, "bytes": count})
    return rows
