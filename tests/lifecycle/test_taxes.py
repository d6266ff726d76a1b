"""Kaplan's progressive tax on earnings."""

import jax
import numpy as np

from hetinc.lifecycle.taxes import ProgressiveTax

TAX = ProgressiveTax(0.02, 0.63768, -0.13615)
EARNINGS = np.geomspace(0.05, 5, 9)


def share_kept_at_the_margin():
    return jax.vmap(jax.grad(TAX.after_tax))(EARNINGS)


def test_the_marginal_rate_is_the_derivative_of_the_tax():
    np.testing.assert_allclose(TAX.marginal_rate(EARNINGS), 1 - share_kept_at_the_margin(), atol=1e-14)


def test_a_negative_tau_2_makes_the_tax_progressive():
    assert (np.diff(share_kept_at_the_margin()) < 0).all()


def test_no_progressivity_is_a_flat_tax_and_a_lump_sum():
    np.testing.assert_allclose(ProgressiveTax(0.1, 0.75, 0.0).after_tax(np.array([1.0, 2.0])), [0.65, 1.4])
