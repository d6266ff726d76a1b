import jax
import numpy as np

from hetinc.lifecycle.taxes import ProgressiveTax


def test_the_marginal_rate_is_the_slope_of_the_tax():
    tax, earnings = ProgressiveTax(0.02, 0.63768, -0.13615), np.geomspace(0.05, 5, 9)
    kept = jax.vmap(jax.grad(tax.after_tax))(earnings)
    np.testing.assert_allclose(tax.marginal_rate(earnings), 1 - kept, atol=1e-14)
    assert (np.diff(kept) < 0).all()


def test_no_progressivity_is_a_flat_tax_and_a_lump_sum():
    np.testing.assert_allclose(ProgressiveTax(0.1, 0.75, 0.0).after_tax(np.array([1.0, 2.0])), [0.65, 1.4])
