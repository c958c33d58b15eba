//! Spreads jobs over the OpenMP threads that torch's own kernels use.
//!
//! Those spin for milliseconds after each of torch's operators, and would take half the cores
//! from any others. In a process without OpenMP, threads are started for the call.

use std::ffi::{c_char, c_uint, c_void};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

/// What each thread of a team runs.
type Member<'a> = &'a (dyn Fn() + Sync);
/// GCC's `GOMP_parallel`: what each thread calls, its argument, the threads, and flags.
type Parallel = unsafe extern "C" fn(extern "C" fn(&Member), &Member, c_uint, c_uint);

/// Returns `GOMP_parallel`, if this process had an OpenMP runtime when it was first looked for.
fn openmp() -> Option<Parallel> {
    extern "C" {
        fn dlsym(library: *mut c_void, name: *const c_char) -> Option<Parallel>;
    }
    static FOUND: OnceLock<Option<Parallel>> = OnceLock::new();
    // SAFETY: on Linux, a null library stands for all that are loaded. Any runtime that has this
    // name gives it the signature above.
    let find = || unsafe { dlsym(std::ptr::null_mut(), c"GOMP_parallel".as_ptr()) };
    *FOUND.get_or_init(|| cfg!(target_os = "linux").then(find).flatten())
}

extern "C" fn join(member: &Member) {
    member()
}

/// Runs `member` once on each of that many threads, and waits for all of them.
fn together(threads: usize, member: Member) {
    match openmp() {
        _ if threads < 2 => member(),
        // SAFETY: it returns only when every thread has finished, and `member` does not unwind.
        Some(parallel) => unsafe { parallel(join, &member, threads as c_uint, 0) },
        None => std::thread::scope(|scope| {
            (1..threads).for_each(|_| drop(scope.spawn(member)));
            member()
        }),
    }
}

/// Applies `work` to each job. `cycles` estimates the cost of all jobs: if it pays for waking them,
/// all the `threads` work, and otherwise only this one. Each thread has its own scratch value `S`.
pub fn for_each<J: Send, S: Default>(
    threads: usize,
    cycles: usize,
    jobs: Vec<J>,
    work: impl Fn(&mut S, J) + Sync,
) {
    // OpenMP ends and starts threads whenever their number changes, so it is all or one.
    let threads = if jobs.len() > 1 && cycles > 20_000 {
        threads
    } else {
        1
    };
    let (queue, failed) = (Mutex::new(jobs.into_iter()), AtomicBool::new(false));
    let next = || queue.lock().expect("taking a job cannot panic").next();
    let drain = || {
        let mut scratch = S::default();
        std::iter::from_fn(next).for_each(|job| work(&mut scratch, job));
    };
    together(threads, &|| {
        failed.fetch_or(
            catch_unwind(AssertUnwindSafe(drain)).is_err(),
            Ordering::Relaxed,
        );
    });
    assert!(!failed.into_inner(), "a job panicked");
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_job_runs_once() {
        let mut counts = [0; 1000];
        let jobs = counts.iter_mut().collect();
        super::for_each(3, usize::MAX, jobs, |(): &mut (), count| *count += 1);
        assert_eq!(counts, [1; 1000]);
    }
}
