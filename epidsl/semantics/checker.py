"""The passes of checking, in order."""

from __future__ import annotations

from collections.abc import Mapping

from epidsl.codes import Code
from epidsl.semantics import names
from epidsl.semantics.axes import find_axes
from epidsl.semantics.context import Context
from epidsl.semantics.discretise import made_uniform, put_on_grid
from epidsl.semantics.events import check_triggers, find_events
from epidsl.semantics.false_dates import check_dates
from epidsl.semantics.files import DataFiles
from epidsl.semantics.flows import find_flows
from epidsl.semantics.guards import settle_guards
from epidsl.semantics.hoisting import hoist_from_sums, total_departures
from epidsl.semantics.lints import warn_of_slips
from epidsl.semantics.model import Compartment, Model
from epidsl.semantics.observations import find_observations
from epidsl.semantics.quantities import (
    check_parameters,
    define_quantities,
    order_quantities,
    require_fixed,
)
from epidsl.semantics.signs import mark_one_way_flows
from epidsl.semantics.sizes import check_sizes
from epidsl.semantics.space import check_kernels, define_kernels, find_movements, find_space
from epidsl.semantics.sparsity import use_sparsity
from epidsl.semantics.stages import check_stages, expand_stages
from epidsl.semantics.targets import find_assignments, find_infected
from epidsl.syntax import tree
from epidsl.syntax.source import Source, Span


def check(
    source: Source,
    statements: list[tree.Statement],
    name: str,
    const: Mapping[str, int],
    files: DataFiles,
) -> Model:
    """The checked model. Raises `ModelError` with every error; warnings stay in `source`."""
    model = Model(name)
    context = Context(source, model, files)
    names.declare_names(context, statements)
    names.fix_start_date(context, statements)
    check_dates(context, statements)
    names.fix_constants(context, statements, const)
    names.fix_heading_and_time(context, statements)
    find_space(context, statements)
    find_axes(context, statements)
    _find_compartments(context, statements)

    define_quantities(context, statements)
    define_kernels(context, statements)
    model.movements = find_movements(context, statements)
    model.infected = find_infected(context, statements)
    model.initial = find_assignments(context, statements, "init")
    model.disease_free = find_assignments(context, statements, "disease_free")
    model.flows = find_flows(context, statements)
    model.events = find_events(context, statements)
    model.observations = find_observations(context, statements)

    order_quantities(context)
    check_parameters(context)
    for keyword, assignments in (("init", model.initial), ("disease_free", model.disease_free)):
        for assignment in assignments:
            require_fixed(context, assignment.span, f"`{keyword}`", assignment.value)
    check_triggers(context)
    check_stages(context)
    check_kernels(context)
    source.stop_on_errors()
    warn_of_slips(context, statements)
    mark_one_way_flows(model)

    if model.space:
        model.uniform = _lowered(made_uniform(context))
        put_on_grid(context)
    _lowered(context)
    check_sizes(context)
    source.stop_on_errors()
    return model


def _lowered(context: Context) -> Model:
    context.source.stop_on_errors()
    order_quantities(context)
    for lower in (expand_stages, settle_guards, use_sparsity, hoist_from_sums, total_departures):
        lower(context)
        order_quantities(context)
    return context.model


def _find_compartments(context: Context, statements: list[tree.Statement]) -> None:
    for item in names.definitions(context, statements, "compartment"):
        if (name := item.target.name) in context.axes:
            compartment = Compartment(name, context.axes[name], item.description, item.span)
            context.model.compartments[name] = compartment
    if not context.model.compartments and not context.source.error_count:
        hint = "declare them: `compartment S, I, R`"
        context.source.report(
            Code.NO_COMPARTMENTS, Span(0, 1), "the model has no compartments", hint
        )
