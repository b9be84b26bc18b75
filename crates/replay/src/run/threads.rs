//! The engine for blocking calls. Its threads take steps for themselves, so a chain of requests
//! stays on one thread and pays for no handover.

use std::{
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread::{self, Scope},
    time::Duration,
};

use iomold_executor::{Clock, Outcome};

use super::{
    Schedule,
    timing::{NAP_NS, SPIN_NS},
};

struct Pool<'p, 's, A, H> {
    state: Mutex<State<'p, 's, A>>,
    wake: Condvar,
    hire: H,
}

struct State<'p, 's, A> {
    schedule: &'p mut Schedule<'s, A>,
    /// The earliest deadline that a thread is waiting for.
    watched_ns: Option<u64>,
    /// Threads that wait for no deadline, or are just starting.
    idle: usize,
    vacancies: u16,
}

/// Runs the schedule to its end on up to `threads`, each with a worker from `hire`.
pub(crate) fn drive<A: Send, W: FnMut(A, Clock) -> Outcome>(
    schedule: &mut Schedule<'_, A>,
    threads: u16,
    hire: impl Fn() -> W + Sync,
) {
    let state = State { schedule, watched_ns: None, idle: 1, vacancies: threads - 1 };
    let pool = Pool { state: Mutex::new(state), wake: Condvar::new(), hire };
    thread::scope(|scope| pool.work(scope));
}

impl<'p, 's, A: Send, W: FnMut(A, Clock) -> Outcome, H: Fn() -> W + Sync> Pool<'p, 's, A, H> {
    fn work<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) {
        let (mut perform, mut state) = ((self.hire)(), self.lock());
        let clock = state.schedule.clock;
        state.idle -= 1;
        while !state.schedule.is_finished() {
            let now_ns = clock.now_ns();
            let taken = state.schedule.take(now_ns);
            let next_ns = state.schedule.next_ns(now_ns);
            let unwatched_ns = next_ns.filter(|next| state.watched_ns.is_none_or(|ns| *next < ns));
            if let Some((taken, action)) = taken {
                // This call may block, so another thread must see to the next step.
                let hires = unwatched_ns.is_some() && state.idle == 0 && state.vacancies > 0;
                (state.idle, state.vacancies) =
                    (state.idle + usize::from(hires), state.vacancies - u16::from(hires));
                drop(state);
                if hires {
                    let hired = thread::Builder::new().spawn_scoped(scope, || self.work(scope));
                    hired.is_err().then(|| self.lock().idle -= 1);
                } else if unwatched_ns.is_some() {
                    self.wake.notify_one();
                }
                let outcome = perform(action, clock);
                state = self.lock();
                state.schedule.complete(taken, &outcome);
            } else if let Some(next_ns) = unwatched_ns {
                state = self.watch(state, next_ns);
            } else if !state.schedule.is_finished() {
                state.idle += 1;
                state = self.sleep(state, NAP_NS);
                state.idle -= 1;
            }
        }
        self.wake.notify_all();
    }

    fn watch<'g>(
        &'g self,
        mut state: MutexGuard<'g, State<'p, 's, A>>,
        due_ns: u64,
    ) -> MutexGuard<'g, State<'p, 's, A>> {
        let clock = state.schedule.clock;
        let left_ns = due_ns.saturating_sub(clock.now_ns());
        state.watched_ns = Some(due_ns);
        if left_ns > SPIN_NS {
            state = self.sleep(state, (left_ns - SPIN_NS).min(NAP_NS));
        } else {
            drop(state);
            while clock.now_ns() < due_ns {
                std::hint::spin_loop();
            }
            state = self.lock();
        }
        state.watched_ns.take_if(|watched_ns| *watched_ns == due_ns);
        state
    }

    fn sleep<'g>(
        &self,
        state: MutexGuard<'g, State<'p, 's, A>>,
        for_ns: u64,
    ) -> MutexGuard<'g, State<'p, 's, A>> {
        let woken = self.wake.wait_timeout(state, Duration::from_nanos(for_ns));
        woken.unwrap_or_else(PoisonError::into_inner).0
    }

    fn lock(&self) -> MutexGuard<'_, State<'p, 's, A>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
