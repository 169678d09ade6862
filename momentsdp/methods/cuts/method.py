"""The one method that is only for models that need a policy."""

from momentsdp.engine.method import Method

METHOD = Method(
    "cuts",
    "Policies and bounds for linear models under chance, from cuts",
    lambda problem, options: "the model has no noise, and has an end",
    lambda problem, ledger: (wanted for wanted in ()),
    for_a_policy=f"{__package__}.passes",
)
