import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from core import Settings, units
from core.units import USERS, Sums, Variables
from core.units.sums import MOST_BINS

SETTINGS, PLAIN = Settings(covariance="plug-in"), Variables(False, False)


def sums_of(times, arms, totals, variables=PLAIN):
    padded = np.zeros((len(times), 4))
    padded[:, variables.chosen] = np.reshape(totals, (len(times), -1))
    rows = variables.of_rows(np.ones(len(times)), padded)
    rows[USERS] = 1
    return Sums().with_users(times, arms).of_rows(times, arms, rows)


def users(seed, count=4000, arms=2):
    rng = np.random.default_rng(seed)
    return rng, 1.8e9 + 1e6 * rng.random(count), rng.integers(arms, size=count)


def test_a_mean_has_welchs_interval():
    rng, times, arms = users(0)
    y = rng.normal(10 + arms, 1 + arms)
    effect = units.result_of(SETTINGS, sums_of(times, arms, y), PLAIN).intervals[1]
    expected = stats.ttest_ind(y[arms == 1], y[arms == 0], equal_var=False).confidence_interval()
    assert (effect.lower, effect.upper) == pytest.approx(tuple(expected), rel=1e-6)


def test_a_covariate_gives_the_robust_regression():
    rng, times, arms = users(1, arms=3)
    x = rng.gamma(9, size=len(arms))
    y, variables = rng.normal(2 * x + arms), Variables(False, True)
    result = units.result_of(SETTINGS, sums_of(times, arms, np.c_[y, x], variables), variables)
    fit = sm.OLS(y, np.c_[np.ones(len(y)), arms == 1, arms == 2, x - x.mean()]).fit(cov_type="HC1")
    assert result.estimate == pytest.approx(fit.params[:3])
    assert result.std_error[1:] == pytest.approx(fit.bse[1:3], rel=0.002)
    # The control's mean is in doubt by the covariate's mean too.
    assert result.std_error[0] == pytest.approx(np.hypot(fit.bse[0], 2 * stats.sem(x)), rel=0.01)


def test_a_ratio_has_the_delta_methods_error():
    rng, times, arms = users(2)
    e = rng.poisson(0.7, len(arms))
    y, variables = e * rng.normal(30, 3, len(e)), Variables(True, False)
    effect = units.result_of(
        SETTINGS, sums_of(times, arms, np.c_[y, e], variables), variables
    ).intervals[1]
    ratios, variances = [], []
    for own in arms == 0, arms == 1:
        ratios.append(y[own].sum() / e[own].sum())
        variances.append(stats.sem(y[own] - ratios[-1] * e[own]) ** 2 / e[own].mean() ** 2)
    assert effect.estimate == pytest.approx(ratios[1] - ratios[0])
    assert effect.std_error == pytest.approx(np.sqrt(sum(variances)), rel=0.002)


def test_an_arm_that_joins_late_is_compared_with_the_control_of_its_own_time():
    rng, times, arms = users(3, 30_000, arms=3)
    is_early = times < np.median(times)
    arms[is_early] = rng.integers(2, size=is_early.sum())
    y = rng.normal(np.where(is_early, 30, 10) * np.array([1, 1.1, 1.1])[arms])
    result = units.result_of(SETTINGS, sums_of(times, arms, y), PLAIN)
    assert [each.estimate for each in result.lift([1, 2])] == pytest.approx([0.1, 0.1], abs=0.015)


def test_changes_in_any_pieces_come_to_the_same_sums():
    rng, times, arms = users(4)
    y, total = rng.exponential(size=len(arms)), Sums()
    for rows in np.array_split(np.argsort(times + 1e5 * rng.normal(size=len(y))), 30):
        total = total.plus(
            Sums.from_bytes(sums_of(times[rows], arms[rows], y[rows]).to_bytes())
        ).thinned()
    assert MOST_BINS // 2 <= len(total.cells) <= MOST_BINS
    assert total.cells.sum(axis=0) == pytest.approx(sums_of(times, arms, y).cells.sum(axis=0))
    assert total.cells[:, :, USERS].sum(axis=1).max() < len(y) / 10


def test_sums_go_on_alike_whether_or_not_they_were_stored():
    """A user whose earlier assignment comes late leaves a bin, which may then be empty."""
    _, times, arms = users(9, 600)
    kept = stored = Sums()
    for user in range(len(arms)):
        for sign in [1, -1][: 1 + (user % 3 == 0)]:
            own = times[user : user + 1], arms[user : user + 1]
            change = Sums().with_users(*own).of_rows(*own, np.array([[sign], [0]], float))
            kept = kept.plus(change).thinned()
            stored = Sums.from_bytes(stored.plus(change).thinned().to_bytes())
        assert kept.to_bytes() == stored.to_bytes()


def test_fast_clocks_do_not_make_bins_that_later_users_fill():
    rng, times, arms = users(7, 50_000)
    times, total = np.sort(times), Sums()
    times[::100] += 3e7 * rng.uniform(-1, 1, 500) ** 3
    for rows in np.array_split(np.arange(len(arms)), 200):
        total = total.with_users(times[rows], arms[rows])
        total = total.plus(total.of_rows(times[rows], arms[rows], np.ones((1, len(rows)))))
    assert total.cells[:, :, USERS].sum(axis=1).max() < len(arms) / 8


def test_a_huge_amount_that_is_taken_back_is_not_passed_over():
    rng, times, arms = users(5)
    sums = sums_of(times, arms, rng.exponential(size=len(arms)))
    for size, status in (1e4, "ok"), (1e12, "diverged"):
        for sign in 1, -1:
            rows = PLAIN.of_rows(np.array([sign]), np.array([[size, 0, 0, 0]]))
            sums = sums.plus(sums.of_rows(times[:1], arms[:1], rows))
        assert units.result_of(SETTINGS, sums, PLAIN).statuses[1] == status


def test_few_events_get_no_interval():
    _, times, arms = users(6)
    for count, status in (0, "too_few_rows"), (6, "too_few_rows"), (60, "ok"):
        y = 1.0 * (np.arange(len(arms)) < count)
        assert units.result_of(SETTINGS, sums_of(times, arms, y), PLAIN).statuses[1] == status


@pytest.mark.parametrize(("count", "early", "late"), [(5000, 0.2, 0.25), (1000, 0.1, 0.2)])
def test_a_ramp_up_that_is_too_slight_to_be_found_does_not_mislead(count, early, late):
    """Early users have bought more. Pooling the two stages would miss in half of the runs."""
    misses = 0
    for seed in range(100):
        rng, times, _ = users(seed, count)
        entered = (times - times.min()) / np.ptp(times)
        arms = 1 * (rng.random(count) < np.where(entered < 0.5, early, late))
        sums = sums_of(times, arms, rng.poisson(5 * (1 - entered)))
        effect = units.result_of(SETTINGS, sums, PLAIN).intervals[1]
        misses += not effect.lower < 0 < effect.upper
    assert misses <= stats.binom.ppf(0.99, 100, 0.05)


@pytest.mark.parametrize("stragglers", [0, 1, 2])
def test_a_few_controls_after_a_full_roll_out_withhold_nothing(stragglers):
    rng, times, arms = users(8, 20_000)
    arms[10_000:] = 1
    arms[15_000 : 15_000 + stragglers] = 0
    sums = sums_of(np.sort(times), arms, rng.exponential(size=len(arms)))
    effect = units.result_of(SETTINGS, sums, PLAIN).intervals[1]
    assert (effect.status, effect.std_error) == ("ok", pytest.approx(0.02, rel=0.1))
