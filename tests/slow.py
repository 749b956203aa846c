"""The cases that `make test` leaves to `make test-slow`. Each compiles programs of its own."""

CORE = "Mean", "Median", "[Quantile", "-Quantile", "EVaR"

# By file and test: the words, one of which a case's name needs to be run every time.
# "q" stands for every other test of the file that takes a quadrangle.
USUAL_CASES = {
    "test_check": {"test_sound_quadrangles_pass": ("Quantile", "EVaR", "from_")},
    "test_laws": {"q": ("[mean", "[quantile", "[evar", "[range")},
    "test_members": {
        "test_members_and_gradients_export_for_cuda": ("[quantile", "[evar"),
        "test_steep_powers_and_minute_probabilities": (),
    },
    "test_outliers": {"q": ("[huber", "[superquantile", "[total_variation")},
    "test_reference_members": {
        "test_float64_from_numpy": ("[quantile", "evar", "superq"),
        "test_float32_at_any_size_of_loss": ("[quantile", "evar", "log_exp"),
    },
    "test_smooth": {
        "q": ("smooth_quantile",),
        "test_the_axioms": (),
        "test_a_smoothed_quantile_regression_moves_with_its_level_and_weights": (),
        "test_the_bound_for_families_made_of_the_same_pieces": (),
    },
    "test_user_defined": {
        "q": ("from_error", "scale_of_reflect"),
        "test_the_axioms": ("scale_of_reflect",),
    },
    "test_derivatives": {
        "test_transformations_compose": ("[Quantile-backward(vmap in y",),
        "test_a_tight_fit_in_float32_follows_its_factor": ("simplex",),
        "test_a_fallback_that_inherits_a_closed_gap_still_gives_a_gradient": (),
        "test_an_exact_fit_moves_as_least_squares": (),
        "test_a_norm_below_two_has_a_gradient_at_a_zero_residual": (),
    },
    "test_solvers_alone": {
        "test_several_knots_in_a_large_job_are_found_among_the_near_rows": (),
        "test_a_limit_on_steps_is_not_spent_on_pivots_among_ties": (),
    },
    "test_cases": {
        "test_many_rows": (),
        "test_units_do_not_matter": ("Quantile", "Median", "Mean"),
    },
    "test_constraints": {
        "q": ("[Quantile", "[Mean"),
        "test_every_family": (*CORE, "Range", "Superquantile"),
        "test_your_own_quadrangle": ("from_error",),
        "test_a_batch": ("[Quantile",),
        "test_a_batch_of_long_quantile_fits": (),
        "test_a_batch_of_many_factors": (),
        "test_derivatives_match_finite_differences": ("[Quantile",),
        "test_a_response_without_a_fit_spoils_no_gradient": (),
    },
    "test_families": {
        "q": CORE,
        "test_reference_regressions": CORE,
        "test_the_gap_covers_the_excess_of_a_fit_stopped_early": ("[Quantile",),
        "test_without_an_intercept": CORE,
    },
    "test_hard_cases": {
        "test_uneven_weights_in_float32": ("Quantile", "Median"),
        "test_weights_that_span_dozens_of_orders": ("EVaR",),
        "test_a_slice_of_the_campaign": ("Quantile",),
        "test_a_traced_fit_in_float32_crosses_over_from_the_interior_point": (),
    },
    "test_jax": {
        "test_derivatives_match_finite_differences": ("[vertex",),
        "test_fits_and_their_gradients_lower_for_cuda_at_full_precision": ("Quantile",),
        "test_every_other_familys_fit_lowers_for_cuda": (),
        "test_forward_mode_and_second_derivatives_of_least_squares": (),
    },
    "test_real_data": {
        "q": CORE,
        "test_every_family_is_certified": (
            "-Mean",
            "-Median",
            "-Quantile",
        ),
        "test_first_order_with_no_arguments": (),
    },
    "test_rolling": {
        "test_a_wild_vertex_of_tied_returns_and_a_dummy_is_not_accepted": (),
        "test_followed_optima_equal_fits_made_alone": ("Quantile",),
        "test_followed_optima_do_not_look_ahead": (),
    },
    "test_solvers": {
        "test_a_path_of_penalties_with_more_factors_than_rows": ("[Quantile",),
        "test_a_rebuilt_family_has_the_same_certified_fit": ("[reflect]",),
        "test_any_optimizer_is_accepted_and_a_poor_one_is_reported": (),
        "test_the_two_formulations_agree": ("[Quantile",),
    },
    "test_against_cvxpy": {
        "q": ("[mean", "[quantile", "[evar", "[range", "[Quantile"),
        "test_your_own_quadrangle": ("from_error",),
    },
    "test_transformations": {
        "test_gradients_match_differences_of_the_numpy_solver": ("cvar",),
    },
    "test_invariance": {
        "test_an_idle_limit_does_not_change_a_fit": ("one_pinball",),
        "test_the_unit_of_the_response_only_scales_a_fit": ("one_pinball",),
        "test_the_unit_of_one_factor_only_scales_its_slope": ("one_pinball",),
        "test_an_idle_limit_does_not_change_a_portfolio": ("one_pinball", "norm"),
        "test_a_unit_only_scales_a_portfolio": ("one_pinball", "norm"),
    },
    "test_gradients_in_float32": {
        "test_converged_gradients_agree_with_float64": (),
        "test_an_unproven_answer_has_no_derivative": (),
        "test_an_answer_that_the_user_cut_short_keeps_its_derivative": (),
        "test_second_derivatives_match_differences_of_the_numpy_solver": (),
    },
    "test_accelerator": {"test_the_benchmark_runs_without_a_card": ()},
    "test_cache": {"test_a_program_from_jaxs_own_cache_is_not_stored": ()},
    "test_cli": {"test_compiled_code_is_reused_between_runs": ()},
    "test_storage": {"test_a_loaded_model_does_all_that_the_model_did": ("[weights",)},
    "test_devices": {
        "test_four_devices_equal_one": (),
        "test_two_processes_equal_one": (),
    },
    "test_factor_model": {
        "test_bounds_hold_on_thousands_of_portfolios": ("Quantile",),
    },
    "test_training_devices": {"test_devices_agree_on_the_risk_of_the_whole_batch": ()},
    "test_training_unbiased": {"q": CORE},
}


def is_slow(item):
    cases = USUAL_CASES.get(item.path.stem, {})
    takes_q = hasattr(item, "callspec") and "q" in item.callspec.params
    words = cases.get(item.originalname, cases.get("q") if takes_q else None)
    return words is not None and not any(word in item.name for word in words)
