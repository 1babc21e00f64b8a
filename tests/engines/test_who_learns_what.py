"""Every message on a path of seven agents, held to the manual's table. Agent 3 is the root."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn._network.graph import Network
from distlearn._network.messages import Decision, Mix, PartialSum
from distlearn.backends import GDC, JC, NRC
from distlearn.backends._solver.report import read_report
from tests.engines.threaded import fit_in_threads
from tests.oracles import classification, regression

PATH = nx.path_graph(7)
X, y = classification(280, 3)
_, AMOUNT = regression(280, 3)
SITES = np.arange(280) // 40
FIRST_SITES_SUMS = np.r_[40, X[:40].sum(axis=0), np.sum(X[:40] ** 2, axis=0)]
KINDS = np.where((SITES == 0) & (np.arange(280) % 3 == 0), "rare", np.array(["no", "yes"])[y])


def trace(model, target, sites=SITES, averaging="tree", kind=NRC):
    model.set_params(topology=PATH, backend=kind(averaging=averaging))
    return fit_in_threads(model, X, target, sites).messages


def contents(message):
    """Its numbers, and its labels."""
    fields = message.fields if isinstance(message, Decision) else [message.values]
    numbers = [np.ravel(field) for field in fields if field is not None]
    return np.concatenate([np.empty(0), *numbers]), getattr(message, "labels", ())


@pytest.mark.parametrize("kind", [NRC, JC, GDC])
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (DistributedLogisticRegression(cov_type="HC0"), KINDS),
        (DistributedLogisticRegression(class_weight="balanced"), y),
        (DistributedHuberRegressor(cov_type="nonrobust"), AMOUNT),
    ],
    ids=["three classes", "balanced", "huber"],
)
def test_other_sites_cannot_tell_how_two_sites_share_their_rows(model, target, kind):
    """Sites 0 and 1 deal their rows anew. Only the edge between them carries anything different."""
    # A quasi-Newton descent amplifies rounding, so only its first stages can be compared.
    model.set_params(
        **{"tol": 1e-8, "max_iter": None} if kind is NRC else {"tol": 0, "max_iter": 4}
    )
    swapped = np.where(SITES < 2, 1 - SITES, SITES)
    by_rank = np.where(SITES < 2, np.resize(np.argsort(np.argsort(target[:80])), 280) // 50, SITES)
    first = trace(model, target, kind=kind)
    for sites in swapped, by_rank:
        second = trace(model, target, sites, kind=kind)
        assert not np.allclose(contents(first[0, 1][0])[0], contents(second[0, 1][0])[0])
        for edge in first.keys() - {(0, 1)}:
            for one, other in zip(first[edge], second[edge], strict=True):
                (numbers, labels), (other_numbers, other_labels) = contents(one), contents(other)
                differing = ~np.isclose(numbers, other_numbers, 1e-6, 1e-6, equal_nan=True)
                assert labels == other_labels
                # A stage also sums the sizes of the sites' gradients, which is one number.
                assert differing.sum() <= (sites is by_rank)


def test_sums_go_only_toward_the_root_and_decisions_only_away_from_it():
    for (sender, receiver), messages in trace(DistributedHuberRegressor(), AMOUNT).items():
        inward = abs(receiver - 3) < abs(sender - 3)
        assert {type(message) for message in messages} == {PartialSum if inward else Decision}


def test_a_leafs_neighbour_learns_its_own_labels_sums_and_gradient():
    first, stage, *_ = trace(DistributedLogisticRegression(), y)[0, 1]
    assert {label[2:] for label in first.labels if label[0] == "+"} == {"0", "1"}
    assert_allclose(first.values, FIRST_SITES_SUMS)
    gradient = read_report(stage.values, 4).gradient
    assert gradient[-1] == pytest.approx(np.sum(expit(0) - y[:40]))


def test_an_agent_with_no_rows_passes_its_neighbours_own_sums_on():
    messages = trace(DistributedLogisticRegression(), y, np.where(SITES == 1, 2, SITES))
    assert_allclose(messages[1, 2][0].values, FIRST_SITES_SUMS)


def test_every_site_learns_all_labels_and_the_pooled_moments():
    first, *_ = trace(DistributedLogisticRegression(), KINDS)[5, 6]
    assert {label[2:] for label in first.labels if label[0] == "+"} == {"no", "rare", "yes"}
    assert_allclose(np.hstack(first.fields), np.r_[280, X.mean(axis=0), X.var(axis=0)])


def test_only_a_warning_tells_every_site_who_holds_a_label():
    def site_lists(labels):
        messages = trace(DistributedLogisticRegression(), labels)[5, 6]
        return [message.labels for message in messages[1:] if message.labels]

    assert site_lists(KINDS) == []
    # Site 0 alone holds "Yes", all hold "yes", and so site 0 alone holds both.
    each, both = site_lists(np.where(KINDS == "rare", "Yes", KINDS))
    assert (each, both) == (("0 0", *(f"1 {site}" for site in range(7))), ("0 0",))


def test_under_consensus_a_site_can_work_out_a_report_from_two_edges_away():
    messages = trace(DistributedLogisticRegression(), y, averaging="chebyshev")
    (of_0, *_), (of_1, mixed, *_), (of_2, *_) = (
        [message.values[0] for message in messages[edge] if isinstance(message, Mix)]
        for edge in [(0, 1), (1, 2), (2, 1)]
    )
    network = Network(PATH)
    weights, middle = network.weights.toarray()[1], np.mean(network.spectrum)
    averaged = mixed * (1 - middle) + middle * of_1
    assert_allclose(
        (averaged - weights[1] * of_1 - weights[2] * of_2) / weights[0], of_0, atol=1e-9
    )


def test_no_message_grows_with_the_rows():
    def sizes(repeats):
        model = DistributedHuberRegressor(topology=PATH, backend=NRC(averaging="tree"), alpha=0)
        rows = (np.repeat(each, repeats, axis=0) for each in (X, AMOUNT, SITES))
        messages = fit_in_threads(model.set_params(tol=0, max_iter=3), *rows).messages
        return np.array([len(contents(each)[0]) for edge in messages.values() for each in edge])

    assert_allclose(sizes(20), sizes(1), atol=8)
