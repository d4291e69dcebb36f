import numpy as np

from bayes_gest.results.checking.outbreaks import find_outbreaks


def marked(*each_series):
    scores = np.concatenate(each_series)
    series = np.repeat(np.arange(len(each_series)), [len(x) for x in each_series])
    return find_outbreaks(scores, scores, np.zeros(len(scores)), series, 24).marked


def stretch(height, start=40, length=20):
    scores = np.zeros(100)
    scores[start : start + length] = height
    return scores


def test_a_rise_in_one_series_does_not_hide_a_dip_in_another():
    found = marked(stretch(3.0), stretch(-2.0)).reshape(2, 100)
    assert found[:, 42:58].all()
    assert not found[:, :35].any()


def test_at_most_half_of_each_series_is_marked():
    assert marked(stretch(2.0, 0, 100), stretch(0.0), stretch(0.0))[:100].sum() <= 50
