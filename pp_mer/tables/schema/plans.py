"""The columns of a switching order. It is passed to ``validate_plan``, and is no table of the net."""

from math import nan

from pp_mer.tables.schema.columns import REQUIRED, Column, flag, index_of, real, text

STEP_COLUMNS: dict[str, Column] = {
    "time_h": real("When it starts, counted from the start of the plan."),
    "end_h": real("When it ends, and takes effect. Empty: at once.", nan),
    "crew": text("Who does it: a crew's index or name, or -1 for protection, the control room or a MER's operator."),
    "action": text("What is done.", REQUIRED),
    "element_type": text("The table of the element that it is done to.", REQUIRED),
    "element": text("That element's index or name.", REQUIRED),
    "bus": index_of(
        "bus", "Where a MER connects, where a drive leads, or the end of a branch that is meant.", optional=True
    ),
    "share": real("Of the load or generation that is on afterwards. Empty: none, or all.", nan, "fraction"),
    "p_mw": real("A unit's setpoint. A battery charges below 0.", nan, "any"),
    "q_mvar": real("Its reactive setpoint. Empty: 0.", nan, "any"),
    "vm_pu": real("The voltage of a unit that forms an island. Empty: 1.", nan, "positive"),
    "mode": text("Whether a unit forms its island or follows. Empty: it forms if its bus is dark."),
    "buses": text("Further buses of a step on load or generation, with commas between them."),
    "damage": index_of("damage", "The row of net.damage that a crew repairs. Empty: the one at `bus`.", optional=True),
    "with_next": flag("True if the step is carried out together with the next.", False),
    "earthing": text(
        "Whether a unit that is connected or set earths its star point. Empty: only if nothing else does."
    ),
    "period": text("Ignored. pp_mer's own orders have it."),
    "customers_off": text("Ignored, as is the next. The replay counts them itself."),
    "customers_back": text("Ignored."),
    "text": text("Ignored: your own remark."),
}
