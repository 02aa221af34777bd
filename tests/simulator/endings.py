"""The ways in which a story ends, once the storm is over and the ring works again."""

import math

from ringavg.protocol import errors
from ringavg.protocol.addresses import COORDINATOR

from .actors import AgentProcess
from .checks import require


def choose(scenario):
    rules = scenario.rules
    endings = [finish] * 8 + [interrupt] * 3 + [lose_agent] * 2 + [lose_coordinator]
    if rules.size > 1:
        endings += [lose_link, crash_loop, never_call]
    if rules.needed < rules.size:
        endings += [suspend_agent] * 3 + [sleep_into_next_job] * 3 * (not rules.forever)
    elif not (scenario.kind.tagged or scenario.kind.has_roster):
        endings += [grow]
    return scenario.random.choice(endings)


def any_agent(scenario):
    return scenario.random.choice(list(scenario.agents.values()))


def finish(scenario):
    scenario.last_number = len(scenario.checks.verdicts) + 2
    leavers = [p for p in scenario.everyone()[scenario.rules.forever :] if not p.frozen]
    scenario.expect(lambda: not any(p.alive for p in leavers), 8, "all leave")
    for process in scenario.everyone():
        require(process.machine.error is None, f"{process.address}: {process.machine.error}")
    if scenario.rules.forever:
        return_all(scenario)


def return_all(scenario):
    scenario.last_number = math.inf
    for agent in scenario.agents:
        scenario.start(agent)
    scenario.serve(1, "with new agents")


def expect_failure(scenario, kind, limit_s, victim=None, **facts):
    others = [p for p in scenario.everyone()[scenario.rules.forever :] if p is not victim]
    scenario.expect(lambda: not any(p.alive for p in others), limit_s, f"all end in {kind}")
    for process in others:
        error = process.machine.error
        require(type(error) is kind, f"{process.address} ended with {error!r}, not {kind}")
        for fact, value in facts.items():
            require(getattr(error, fact) == value, f"{error!r} should have {fact} {value}")
    return [process.machine.error for process in others]


def go_without(scenario, victim, kind, limit_s):
    rules = scenario.rules
    if rules.needed == rules.size:
        expect_failure(scenario, kind, limit_s + 2.5, victim, agent=victim.address)
        if rules.forever:
            scenario.world.run(lambda: not scenario.coordinator.machine.ring.barrier, math.inf)
            return_all(scenario)
        return
    scenario.world.wait(limit_s - 0.4)
    scenario.serve(2, "without one agent")
    scenario.start(victim.address)
    scenario.serve(1, "with it back")
    finish(scenario)


def lose_agent(scenario):
    victim = any_agent(scenario)
    victim.kill()
    go_without(scenario, victim, errors.AgentLostError, scenario.rules.timeout_s + 1.5)


def interrupt(scenario):
    victim = any_agent(scenario)
    victim.step(victim.machine.leave, "it was interrupted")
    go_without(scenario, victim, errors.AgentLeftError, 0.5)


def lose_link(scenario):
    sender = any_agent(scenario).address
    partners = scenario.rules.schedule(scenario.rules.size).small.partners(sender)
    link = (sender, scenario.random.choice(sorted(partners)))
    scenario.world.dead_links.add(link)
    topic = "ringavg/lab/from/{}/to/{}".format(*link)
    # Only if it dies in the middle of an estimate may the error name the other direction first.
    for error in expect_failure(scenario, errors.StalledError, scenario.rules.timeout_s + 5):
        require(
            error.topic == topic or f"else on {topic};" in str(error), f"{error!r}, not {topic}"
        )


def lose_coordinator(scenario):
    victim = scenario.coordinator
    victim.kill()
    expect_failure(scenario, errors.CoordinatorLostError, scenario.rules.timeout_s + 1, victim)


def suspend_agent(scenario):
    """An agent sleeps through being left out, and maybe through a change of coordinator."""
    victim = any_agent(scenario)
    scenario.faults.put_to_sleep(victim)
    scenario.world.wait(scenario.rules.timeout_s + 1)
    scenario.serve(2, "without the sleeper")
    if scenario.rules.needed > 1 and scenario.random.random() < 0.5:
        scenario.coordinator.kill()
        scenario.start(COORDINATOR)
        scenario.serve(2, "without the sleeper, under a new coordinator")
    scenario.faults.wake(victim)
    scenario.serve(2, "with the sleeper back")
    finish(scenario)


def sleep_into_next_job(scenario):
    """An agent sleeps through the end of its job, and wakes as the next one forms or runs."""
    sleeper, timeout_s = any_agent(scenario), scenario.rules.timeout_s
    scenario.faults.put_to_sleep(sleeper)
    scenario.world.wait(timeout_s + 1)
    scenario.serve(1, "without the sleeper")
    finish(scenario)
    del scenario.agents[sleeper.address]
    scenario.begin_job()
    for address in (COORDINATOR, *scenario.agents):
        scenario.start(address)
    scenario.world.wait(scenario.random.choice([0, 1, timeout_s + 2]))
    scenario.faults.wake(sleeper)
    scenario.serve(2, "in the next job", 2 * timeout_s)
    scenario.expect(lambda: not sleeper.alive, 3, "the sleeper is sent away")
    require(type(sleeper.machine.error) is errors.RefusedError, f"{sleeper.machine.error!r}")


def crash_loop(scenario):
    """An agent dies before its first call, again and again, and is always restarted in time."""
    victim, rules, world = any_agent(scenario), scenario.rules, scenario.world
    others = [agent for agent in scenario.agents.values() if agent is not victim]
    period_s = scenario.random.uniform(2, 6)
    victim.kill()
    world.wait(1)
    served = len(others[0].committed)
    for _ in range(int(2 * rules.timeout_s / period_s) + 2):
        restarted = AgentProcess(scenario, victim.address, is_idle=True)
        world.wait(period_s)
        restarted.kill()
    if rules.needed < rules.size:
        require(len(others[0].committed) > served + 1, "no progress beside a crash loop")
        scenario.start(victim.address)
        world.wait(rules.timeout_s + 2)
        scenario.serve(1, "with the mended agent")
        require(scenario.agents[victim.address].committed, "the mended agent is not taken back")
    else:
        expect_failure(scenario, errors.AgentLostError, 0, victim, agent=victim.address)


def never_call(scenario):
    """A live agent makes no call for a while. The others log it, and their timeouts hold."""
    idler, world = any_agent(scenario), scenario.world
    others = [agent for agent in scenario.agents.values() if agent is not idler]
    idler.is_idle = True
    world.wait(8)
    for agent in others:
        said = f"waiting for the input of agent {idler.address}"
        require(any(said in line for line in agent.log), f"agent {agent.address} waits in silence")
        agent.timeout_s = scenario.random.uniform(0.1, 2)
    idler.is_idle = False
    scenario.expect(lambda: idler.machine.standing.entered, 2, "the idler calls")
    idler.is_idle = True
    world.wait(1)
    starts = [len(agent.outcomes) for agent in others]
    world.wait(8)
    texts = {}
    for agent, start in zip(others, starts, strict=True):
        failures = [outcome.error for outcome in agent.outcomes[start:]]
        require(len(failures) > 1, "no progress: a call outlasts its timeout")
        require(idler.address in failures[-1].agents, f"{failures[-1]} blames the wrong agent")
        for error in failures:
            require(texts.setdefault(error.number, str(error)) == str(error), f"{error} differs")
        agent.timeout_s = None
    idler.is_idle = False
    scenario.serve(2, "with the idler calling again", 60)
    finish(scenario)


def grow(scenario):
    """The coordinator is restarted with a larger size, and the new agent is slow to come."""
    scenario.coordinator.kill()
    scenario.rules = scenario.make_rules(scenario.rules.size + 1, None)
    scenario.start(COORDINATOR)
    scenario.world.wait(scenario.random.uniform(0, 2.5) * scenario.rules.timeout_s)
    scenario.start(scenario.rules.size)
    scenario.serve(2, "with one more agent")
    require(all(p.alive for p in scenario.everyone()), "no progress: the ring did not wait")
    finish(scenario)
