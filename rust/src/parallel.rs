//! Spreads jobs over all cores.
//!
//! Threads live for one call. A standing pool would hang in a forked child, and PyTorch
//! programs fork all the time.

use std::sync::{Mutex, OnceLock};
use std::thread;

/// Below this many bytes a thread costs more than it saves.
const BYTES_PER_THREAD: usize = 1 << 20;

/// Applies `work` to each job and returns the results in order. `bytes` is the size of all the
/// work, which limits the number of threads. Each thread has its own scratch value `S`.
pub fn map<J: Send, S: Default, R: Send>(
    jobs: Vec<J>,
    bytes: usize,
    work: impl Fn(&mut S, J) -> R + Sync,
) -> Vec<R> {
    static CORES: OnceLock<usize> = OnceLock::new();
    let cores = *CORES.get_or_init(|| thread::available_parallelism().map_or(1, usize::from));
    let threads = cores.min(jobs.len()).min(bytes / BYTES_PER_THREAD);
    let queue = Mutex::new(jobs.into_iter().enumerate());
    let next = || queue.lock().expect("taking a job cannot panic").next();
    let drain = || {
        let mut scratch = S::default();
        std::iter::from_fn(next)
            .map(|(index, job)| (index, work(&mut scratch, job)))
            .collect::<Vec<_>>()
    };
    let mut done = thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(drain)).collect();
        let mut done = drain();
        for other in others {
            done.extend(other.join().expect("a worker panicked"));
        }
        done
    });
    done.sort_unstable_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn results_keep_the_order_of_jobs() {
        let squares = super::map((0..1000).collect(), usize::MAX, |(): &mut (), n: u64| n * n);
        assert_eq!(squares, (0..1000).map(|n| n * n).collect::<Vec<_>>());
    }
}
