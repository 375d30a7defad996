"""An urgent patient takes the doctor from another, who then resumes."""

from worldviews.engines import Interrupt, ProcessEngine, Resource, hold, release, seize

engine, done = ProcessEngine(), []
doctor = Resource(engine, "doctor")


def patient(arrival, work, priority):
    hold(arrival)
    while work:
        seize(doctor, priority=priority, preempt=True)
        try:
            hold(work)
            work = 0
        except Interrupt as interrupt:
            work -= engine.now - interrupt.cause.since
        release(doctor)
    done.append(engine.now)


engine.start(patient, 0, 10, 2)
engine.start(patient, 4, 3, 1)
engine.run()
assert done == [7, 13]
