"""Each fault that is planted in the checker must fail one of its tests."""

import inspect

import pytest
import test_faces
import test_flow
import test_forms
import test_gaps
import test_inversion
import test_monitors
import test_network
import test_sets

from frtcbf.shield.checker import (
    barrier_monitor,
    clearance,
    constraint,
    faces,
    flow,
    forms,
    functions,
    gaps,
    inputs,
    inversion,
    memory,
    network,
    plan,
    prediction,
    reduction,
    sets,
    stop,
    survey,
    sweep,
    tapes,
    terminal,
    tube,
    tube_monitor,
    world,
)

# Each has the function, a part of its text, what replaces that, the test and its arguments.
FAULTS = {
    "a product drops its second-order part": (
        forms.multiply, " + x_moved * y_moved", "",
        test_forms.test_multiply_holds_the_exact_product),
    "a form ignores its rounding": (
        forms.finish, "model.rounding.form * rounded", "0",
        test_forms.test_linear_holds_the_exact_sum),
    "a parabola is tested only at its ends": (
        forms.least, "if rate < 2 * bend", "if False",
        test_forms.test_reach_and_least_bound_a_form),
    "Taylor's remainder is dropped": (
        functions.smooth, "out, remainder + ", "out, ",
        test_forms.test_a_tape_holds_the_value_at_any_width, "({})^3"),
    "a tangent's range leaps over a pole": (
        functions._range, "first < last + _FALL", "True",
        test_forms.test_a_wide_angle_is_held_and_a_pole_is_not, "tan", False),
    "a cube is taken for its line": (
        functions.smooth, "(1 - straight) * abs(found[3])", "0",
        test_forms.test_a_wide_angle_is_held_and_a_pole_is_not, "sin", True),
    "the pass backward drops the inputs' errors": (
        tapes.enclose_long, "* values[given].error", "* 0",
        test_forms.test_the_pass_backward_bounds_the_errors_of_a_long_formula_more_tightly, 0),
    "Picard's test is skipped": (
        flow.enclose_step, "if holds:", "if iteration == 2:",
        test_flow.test_a_path_that_escapes_within_the_step_is_never_enclosed),
    "a path ignores the disturbance": (
        flow._integrate, "range(model.fixed, model.symbols)", "range(0)",
        test_flow.test_a_step_holds_every_solution_of_random_dynamics, 1),
    "a step's remainder is dropped": (
        flow.move, "end.error + rounded[i]", "rounded[i]",
        test_flow.test_a_moved_set_holds_the_exact_image_and_little_more, 2),
    "only one side of a seam is tested": (
        constraint.step_is_clear, "1 << len(plant.seams)", "1",
        test_flow.test_a_path_over_the_seam_is_tested_on_both_sides),
    "a congruence ignores its rounding": (
        sets._map_ellipsoid, "model.rows * model.rounding.sets", "0.0",
        test_sets.test_a_map_that_all_but_flattens_an_ellipsoid_still_holds_it),
    "ellipsoids are added without weights": (
        reduction.reduce, "slack / (1 - share)", "slack",
        test_sets.test_reducing_and_aligning_only_ever_add, 0, "generators box shapes", 0.0),
    "aligning drops what is missed": (
        reduction.align, "abs(own - shares[j] * theirs) + ", "",
        test_sets.test_reducing_and_aligning_only_ever_add, 0, "generators", 0.0),
    "containment ignores the offset": (
        terminal._holds, "1 / (1 - share), 1 / share", "1.0, 0.0",
        test_sets.test_containment_is_never_claimed_falsely_and_is_found_with_room_to_spare, 0),
    "the feedback sees no sensor error": (
        tube.feed_back, "node.gain[j][i] * doubt(model, states, i)", "0.0",
        test_sets.test_a_call_holds_the_control_that_the_monitor_will_compute, 0, 1e-20),
    "a control may pass its lower limit": (
        tube.is_admissible, "center - far > limits.low[j] and ", "",
        test_monitors.test_a_plan_cannot_count_on_a_control_beyond_its_limits),
    "jitter is ignored": (
        inputs.load_controls, "if model.has_jitter:", "if False:",
        test_sets.test_a_controls_form_holds_each_control_that_may_act, 0, (0.05, 0.12), False),
    "the terminal set need not return": (
        terminal.check_terminal, "if has_returned(model, tube.states, own)", "if True",
        test_monitors.test_a_terminal_set_must_return_into_itself),
    "the terminal set need not be reached": (
        terminal.contains, "    r = model.carried\n", "    return True\n",
        test_monitors.test_a_terminal_set_must_be_reached),
    "the first set is not the measured one": (
        tube_monitor._start, "monitor.rows, known", "[0.5, 0.6, 0.0, 0.0], known",
        test_monitors.test_the_first_set_is_the_measured_one_and_not_the_plans),
    "a fixed control is counted on": (
        plan.take, "half[j] == 0", "half[j] < 0",
        test_monitors.test_a_plan_cannot_count_on_a_control_that_is_fixed),
    "a stored plan ignores new obstacles": (
        tube_monitor._follow, "if model.body.is_point:", "if False:",
        test_monitors.test_a_ball_on_the_path_refuses_a_plan_and_ends_a_stored_one),
    "a face ignores the older controls": (
        faces._load_controls, "steps.oldest[at] + 1", "0",
        test_faces.test_the_boxes_and_the_stop_hold_the_extreme_paths_and_little_more, 1),
    "a stop has no travel": (
        stop.bound_stop, "stop.travel[shell][i]", "0.0",
        test_faces.test_a_stop_must_keep_clear_of_x_and_of_the_balls),
    "a stop ignores the queue": (
        terminal.has_ended, "braked < model.timing.ages - 1", "False",
        test_faces.test_a_stop_begins_only_when_no_other_control_is_on_its_way),
    "a prediction ignores the disturbance": (
        prediction.extend, "step.miss[i] + ", "",
        test_monitors.test_through_dropouts_the_estimate_keeps_to_its_bound_and_the_state_to_its_tube),
    "a terminal set ignores the dropouts": (
        terminal._is_as_sure, "return False", "pass",
        test_monitors.test_a_terminal_set_must_allow_for_the_dropouts),
    "the foreseen box is taken for a point": (
        memory._locate, "max(low, off - far)", "max(low, off)",
        test_monitors.test_the_box_of_a_call_is_where_the_foreseen_and_the_measured_one_meet),
    "a virtual control is taken for the real one": (
        inversion.bound_applied, "if model.inverts:", "if False:",
        test_inversion.test_an_admissible_call_has_real_controls_within_their_bounds),
    "a hinge's lever ignores the link's own size": (
        sweep._lever, " + model.body.cores[link]", "",
        test_gaps.test_a_sweep_never_overrates_a_gap, "box", "world"),
    "a view is taken as exact": (
        sweep.see_from, "view.shift + view.angle * ", "0 * ",
        test_gaps.test_a_sweep_never_overrates_a_gap, "drone", "body"),
    "a direction ignores the shifts": (
        gaps._add_piece, "range(model.body.shifts)", "range(0)",
        test_gaps.test_a_sweep_never_overrates_a_gap, "box", "world"),
    "a link's own joints do not count against another": (
        sweep.own_slack, "total += share * ", "total += 0 * ",
        test_gaps.test_a_sweep_never_overrates_the_gap_between_links),
    "a node of the index leaves out a thing's size": (
        world._bound_node, "far = reach_of(model, kind, things.rows[at * width :], i)", "far = 0.0",
        test_gaps.test_the_index_finds_what_testing_each_thing_finds, 1),
    "the search stops at the first leaf": (
        survey._search, "if node == 0 or leaves == 0:", "if True:",
        test_gaps.test_the_index_finds_what_testing_each_thing_finds, 150),
    "people stand still": (
        clearance._to_people, "world.people_speed * seconds", "0.0",
        test_gaps.test_a_person_counts_from_as_far_as_they_can_come_unless_the_body_is_slow),
    "W's curvature is dropped": (
        network._add_network, "out.loss += loss", "pass",
        test_network.test_the_bound_on_w_holds_and_is_of_second_order, (9, 5)),
    "a control need not end in S": (
        barrier_monitor._try, " and monitor.level >= 0", "",
        test_monitors.test_a_control_is_accepted_only_if_the_state_is_in_s_when_the_next_arrives),
}  # fmt: skip


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, monkeypatch):
    function, old, new, test, *arguments = FAULTS[name]
    test(*arguments)  # It passes without the fault, and makes its good plans without it too.
    source, scope = inspect.getsource(function), dict(function.__globals__)
    assert source.count(old) == 1
    exec(source.replace(old, new), scope)
    monkeypatch.setattr(function, "__code__", scope[function.__name__].__code__)
    with pytest.raises(AssertionError):
        test(*arguments)
