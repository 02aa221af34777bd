"""What an exact average costs beside the paper's rule in floats."""

from .report import heading, ratios, row, spread, target
from .rig import Job, interleaved, mosquitto, pooled


def cost(turns: int) -> None:
    with mosquitto() as (port, _):
        for length, what, most in ((1, "one number", 1.1), (256, "256 numbers", 2)):
            usual = Job("ringavg", 8, port, length)
            for job, how in ((usual, "no flag"), (usual.fast(), "`--fast`")):
                # The two are close, and many short turns show a small difference best.
                times = pooled([job, job._replace(exact=False)], 20 * turns, 0.03, starts=turns)
                case = f"8 agents, {what}, {how}: the default over `exact=False`"
                target(case, ratios(*times), most=most)
        heading("8 agents, numbers", "float64, ms", "`exact=True`, ms", "ratio")
        for length in (1_000, 100_000):
            job = Job("ringavg", 8, port, length, "final")
            plain, exact = interleaved([job, job._replace(exact=True)], turns)
            ratio = spread(ratios(exact, plain))
            row([f"{length:,}", spread(plain, 1e3), spread(exact, 1e3), ratio])
