"""The ways in which a story ends, once the storm is over and the ring works again."""

import math

from .actors import AgentProcess
from .checks import require
from .plain import COORDINATOR, name_of

# The most agents that an ending adds to a ring.
MAX_GROWTH = 2


def choose(scenario):
    settings = scenario.settings
    if scenario.has_groups and settings.needed < settings.size:
        return scenario.random.choice([finish, lose_coordinator, lose_group, lose_group])
    endings = [finish] * 8 + [interrupt] * 3 + [lose_agent] * 2 + [lose_coordinator]
    if settings.size > 1:
        endings += [lose_link, never_call]
    if scenario.kind.has_steps:
        endings += [restart_out_of_step] * 8 * (settings.size > 1)
        return scenario.random.choice(endings)
    endings += [crash_loop] * (settings.size > 1)
    if settings.needed < settings.size:
        endings += [suspend_agent] * 3 + [sleep_into_next_job] * 3 * (not settings.forever)
    elif not (scenario.kind.has_roster or scenario.has_groups):
        endings += [grow]
    if not scenario.kind.privacy and 3 <= settings.size < min(7, 2 * settings.needed):
        endings += [resize] * 6 + [shrink_too_far] * (not settings.forever)
    return scenario.random.choice(endings)


def any_agent(scenario):
    return scenario.random.choice(list(scenario.agents.values()))


def finish(scenario):
    scenario.last_number = len(scenario.checks.verdicts) + 2
    leavers = [p for p in scenario.everyone()[scenario.settings.forever :] if not p.frozen]
    scenario.expect(lambda: not any(p.alive for p in leavers), 8, "all leave")
    for process in scenario.everyone():
        require(process.error is None, f"{process.address}: {process.error}")
    if scenario.settings.forever:
        return_all(scenario)


def return_all(scenario):
    scenario.last_number = math.inf
    if scenario.faults.has_shown_rival:
        scenario.faults.disturbed.update(scenario.agents)
    for agent in scenario.agents:
        scenario.start(agent)
    scenario.serve(1, "with new agents")


def expect_failure(scenario, kind, limit_s, victim=None, **facts):
    others = [p for p in scenario.everyone()[scenario.settings.forever :] if p is not victim]
    scenario.expect(lambda: not any(p.alive for p in others), limit_s, f"all end in {kind}")
    for process in others:
        error = process.error
        require(name_of(error) == kind, f"{process.address} ended with {error!r}, not {kind}")
        for fact, value in facts.items():
            require(getattr(error, fact) == value, f"{error!r} should have {fact} {value}")
    return [process.error for process in others]


def go_without(scenario, victim, kind, limit_s):
    settings = scenario.settings
    if settings.needed == settings.size:
        expect_failure(scenario, kind, limit_s + 2.5, victim, agent=victim.address)
        if settings.forever:
            standing = scenario.coordinator.standing
            # With no other agent, the wait above was none.
            within_s = 5 + limit_s * (settings.size == 1)
            scenario.expect(lambda: not standing().get("epoch"), within_s, "the epoch is closed")
            return_all(scenario)
        return
    scenario.world.wait(limit_s - 0.4)
    scenario.serve(2, "without one agent")
    if scenario.kind.has_steps:
        restart_out_of_step(scenario, victim)
        return
    scenario.start(victim.address)
    scenario.serve(1, "with it back")
    finish(scenario)


def restart_out_of_step(scenario, victim=None):
    """A program begins again at its first step. The rest go on if they may, and else are told."""
    victim, settings = victim or any_agent(scenario), scenario.settings
    victim.kill()
    scenario.faults.disturbed.add(id := victim.address)
    scenario.expects_errors = True
    scenario.start(id)
    stray = scenario.agents[id]
    if settings.needed < settings.size:
        scenario.expect(lambda: not stray.alive, 8, "the stray is sent away")
        require(name_of(stray.error) == "RefusedError" and stray.error.agent == id, stray.error)
        scenario.serve(2, "without the stray")
    else:

        def is_told(agent):
            errors = [outcome.error for outcome in agent.outcomes[-2:]]
            return [(name_of(e), e and e.agent) for e in errors] == [("MismatchError", id)] * 2

        scenario.expect(lambda: all(map(is_told, scenario.agents.values())), 10, "all are told")
    require(not stray.committed, "the stray has been given a result")


def lose_agent(scenario):
    victim = any_agent(scenario)
    victim.kill()
    go_without(scenario, victim, "AgentLostError", scenario.settings.timeout_s + 1.5)


def lose_group(scenario):
    """The mates of a lost private agent end by name. The other groups go on if they are enough."""
    victim, timeout_s = any_agent(scenario), scenario.settings.timeout_s
    victim.kill()
    if not (able := scenario.able_without(victim.address)):
        expect_failure(scenario, "AgentLostError", timeout_s + 4, victim, agent=victim.address)
        return
    mates = [a for id, a in scenario.agents.items() if id not in able and a is not victim]
    scenario.expect(lambda: not any(a.alive for a in mates), timeout_s + 4, "its mates end")
    for mate in mates:
        require(name_of(mate.error) == "AgentLostError", f"its mate ended with {mate.error!r}")
    scenario.serve(2, "without one group")


def interrupt(scenario):
    victim = any_agent(scenario)
    victim.step(victim.leave, "it was interrupted")
    go_without(scenario, victim, "AgentLeftError", 0.5)


def lose_link(scenario):
    sender = any_agent(scenario)
    sender.partners.clear()
    scenario.serve(2, "before a link dies")
    link = (sender.address, scenario.random.choice(sorted(sender.partners)))
    scenario.world.dead_links.add(link)
    topic = "ringavg/lab/from/{}/to/{}".format(*link)
    # Only if it dies in the middle of an estimate may the error name the other direction first.
    for error in expect_failure(scenario, "StalledError", scenario.settings.timeout_s + 5):
        require(
            error.topic == topic or f"else on {topic};" in str(error), f"{error!r}, not {topic}"
        )


def lose_coordinator(scenario):
    victim = scenario.coordinator
    victim.kill()
    expect_failure(scenario, "CoordinatorLostError", scenario.settings.timeout_s + 1, victim)


def suspend_agent(scenario):
    """An agent sleeps through being left out, and maybe through a change of coordinator."""
    victim = any_agent(scenario)
    scenario.faults.put_to_sleep(victim)
    scenario.world.wait(scenario.settings.timeout_s + 1)
    scenario.serve(2, "without the sleeper")
    if not scenario.faults.may_end_job and scenario.random.random() < 0.5:
        scenario.coordinator.kill()
        scenario.start(COORDINATOR)
        scenario.serve(2, "without the sleeper, under a new coordinator")
    scenario.faults.wake(victim)
    scenario.serve(2, "with the sleeper back")
    finish(scenario)


def sleep_into_next_job(scenario):
    """An agent sleeps through the end of its job, and wakes as the next one forms or runs."""
    sleeper, timeout_s = any_agent(scenario), scenario.settings.timeout_s
    scenario.faults.put_to_sleep(sleeper)
    scenario.world.wait(timeout_s + 1)
    scenario.serve(1, "without the sleeper")
    finish(scenario)
    del scenario.agents[sleeper.address]
    scenario.begin_job()
    for address in (COORDINATOR, *scenario.agents):
        scenario.start(address)
    scenario.world.wait(scenario.random.choice([0, 1, timeout_s + 2]))
    scenario.expects_errors = True
    scenario.faults.wake(sleeper)
    scenario.serve(2, "in the next job", 2 * timeout_s)
    scenario.expect(lambda: not sleeper.alive, 3, "the sleeper is sent away")
    require(name_of(sleeper.error) == "RefusedError", f"{sleeper.error!r}")


def crash_loop(scenario):
    """An agent dies before its first call, again and again, and is always restarted in time."""
    victim, settings, world = any_agent(scenario), scenario.settings, scenario.world
    others = [agent for agent in scenario.agents.values() if agent is not victim]
    period_s = scenario.random.uniform(2, 6)
    victim.kill()
    world.wait(1)
    served = len(others[0].committed)
    for _ in range(int(2 * settings.timeout_s / period_s) + 2):
        restarted = AgentProcess(scenario, victim.address, is_idle=True)
        world.wait(period_s)
        restarted.kill()
    if settings.needed < settings.size:
        require(len(others[0].committed) > served + 1, "no progress beside a crash loop")
        scenario.start(victim.address)
        world.wait(settings.timeout_s + 2)
        scenario.serve(1, "with the mended agent")
        require(scenario.agents[victim.address].committed, "the mended agent is not taken back")
    else:
        expect_failure(scenario, "AgentLostError", 0, victim, agent=victim.address)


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
    scenario.expect(lambda: idler.open_call, 2, "the idler calls")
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
    scenario.settings = scenario.make_settings(scenario.settings.size + 1, None)
    scenario.start(COORDINATOR)
    scenario.world.wait(scenario.random.uniform(0, 2.5) * scenario.settings.timeout_s)
    scenario.start(scenario.settings.size)
    scenario.serve(2, "with one more agent")
    require(all(p.alive for p in scenario.everyone()), "no progress: the ring did not wait")
    finish(scenario)


def _quorum(settings):
    return settings.size // 2 + 1


def resize(scenario):
    """The coordinator restarts with other flags, again and again, while other agents sleep."""
    world, random, faults = scenario.world, scenario.random, scenario.faults
    most, least = scenario.settings.size + MAX_GROWTH, 3
    scenario.misuse, world.loss = random.choice([0, 0.1]), random.choice([0, 0.05])
    for _ in range(random.randint(2, 4)):
        least = max(least, _quorum(scenario.settings))
        size = random.choice([least, most, random.randint(least, most)])
        needed = random.choice([size // 2 + 1] * 3 + [random.randint(size // 2 + 1, size)])
        # Those that have missed the most are the likeliest to decide an average once more.
        sleepers = {sleeper.address for sleeper in faults.sleepers}
        ids = random.sample(range(1, size + 1), size)
        ids.sort(key=lambda id: id in scenario.agents and id not in sleepers)
        awake = ids[: random.choice([needed, needed, size])]
        scenario.coordinator.kill()
        faults.earlier_settings.append(scenario.settings)
        scenario.settings = scenario.make_settings(size, needed)
        scenario.start(COORDINATOR)
        _keep_awake(scenario, awake)
        faults.disturbed = set(scenario.agents).difference(awake)
        # A whole ring keeps no history for ids that are outside it.
        scenario.checks.has_forgotten |= max(scenario.agents) > size
        _wait_a_while(scenario)
    scenario.misuse = world.loss = 0
    _keep_awake(scenario, range(1, scenario.settings.size + 1))
    scenario.serve(2, "after a resize", 10)
    for outsider in list(faults.sleepers):
        faults.wake(outsider)
        scenario.expect(lambda p=outsider: not p.alive, 5, "an agent beyond the size is sent away")
        require(name_of(outsider.error) == "InputError", f"{outsider.error!r}")
        del scenario.agents[outsider.address]
    finish(scenario)


def _keep_awake(scenario, ids):
    for id, agent in scenario.agents.items():
        if id in ids:
            scenario.faults.wake(agent)
        elif not agent.frozen:
            scenario.faults.put_to_sleep(agent)
    for id in sorted(set(ids).difference(scenario.agents)):
        scenario.start(id)


def _wait_a_while(scenario):
    """Until just after an epoch opens or a verdict is given, or until it is plain that none is."""
    world, verdicts, coordinator = scenario.world, scenario.checks.verdicts, scenario.coordinator
    goal = len(verdicts) + scenario.random.choice([0, 1, 2, 2])
    epochs = scenario.checks.members_by_epoch
    known = len(epochs)

    def has_come():
        return len(epochs) > known and len(verdicts) >= goal

    world.run(has_come, world.now + scenario.settings.timeout_s + 4)
    world.wait(scenario.random.choice([0, 0.002, 0.1]))
    require(coordinator.error is None, f"a resize ended in {coordinator.error!r}")


def shrink_too_far(scenario):
    size = scenario.random.randrange(1, _quorum(scenario.settings))
    scenario.coordinator.kill()
    for id in range(size + 1, scenario.settings.size + 1):
        scenario.agents.pop(id).kill()
    scenario.settings, scenario.expects_errors = scenario.make_settings(size, None), True
    scenario.start(COORDINATOR)
    expect_failure(scenario, "RefusedError", 5, field="size")
