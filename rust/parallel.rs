//! All parallelism: thread pools that survive a fork, and cancellation.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::slice::ParallelSliceMut;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Invalid, Result};
use crate::sorting::sort_words;

/// A run of rows that takes several times longer than handing it to another thread.
const SHARED_ROWS: usize = 8192;
/// Each thread takes its jobs in about this many turns, since a turn costs as much as a small job.
const TURNS: usize = 48;

/// Runs independent jobs. Jobs share no sums, so their order cannot change a result.
#[derive(Default)]
pub struct Executor {
    pool: Option<Arc<ThreadPool>>,
    stop: AtomicBool,
    done: AtomicUsize,
}

impl Executor {
    /// An executor as wide as `pool`. The default executor stays on the calling thread.
    pub fn on(pool: Arc<ThreadPool>) -> Self {
        Self {
            pool: Some(pool),
            ..Self::default()
        }
    }

    /// Abandon the remaining work. What was computed is then incomplete and must be dropped.
    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    pub fn stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Count one more piece of work as done, for a progress bar.
    pub fn advance(&self) {
        self.done.fetch_add(1, Ordering::Relaxed);
    }

    /// The pieces done since this was last asked.
    pub fn newly_done(&self) -> usize {
        self.done.swap(0, Ordering::Relaxed)
    }

    pub fn map<T: Send, R: Send>(
        &self,
        jobs: impl Iterator<Item = T>,
        work: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        let Some(pool) = &self.pool else {
            return jobs.take_while(|_| !self.stopped()).map(work).collect();
        };
        let mut jobs: Vec<Option<T>> = jobs.map(Some).collect();
        let mut results: Vec<Option<R>> = jobs.iter().map(|_| None).collect();
        let helpers = pool.current_num_threads().min(jobs.len()).saturating_sub(1);
        let size = 1 + jobs.len() / (TURNS * pool.current_num_threads());
        let queue = Mutex::new(jobs.chunks_mut(size).zip(results.chunks_mut(size)));
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let drain = || {
            let turns =
                std::iter::from_fn(next).flat_map(|(jobs, results)| jobs.iter_mut().zip(results));
            for (job, result) in turns.take_while(|_| !self.stopped()) {
                *result = job.take().map(&work);
            }
        };
        // The caller works too. Waking a thread can take as long as a whole block of features.
        pool.in_place_scope(|scope| {
            (0..helpers).for_each(|_| scope.spawn(|_| drain()));
            drain();
        });
        results.into_iter().map_while(|result| result).collect()
    }

    pub fn each<T: Send>(&self, jobs: impl Iterator<Item = T>, work: impl Fn(T) + Sync) {
        self.map(jobs, work);
    }

    /// `work` on consecutive runs of `step` rows.
    pub fn map_runs<R: Send>(
        &self,
        rows: usize,
        step: usize,
        work: impl Fn(Range<usize>) -> R + Sync,
    ) -> Vec<R> {
        self.map((0..rows).step_by(step), |start| {
            work(start..rows.min(start + step))
        })
    }

    /// For the parts of a job, which each pass over its `rows`. Only long ones are worth sharing.
    /// Unlike `map`, it gives every result even after a stop, so each part must be brief.
    pub fn map_parts<T: Send, R: Send>(
        &self,
        rows: usize,
        parts: impl Iterator<Item = T>,
        work: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        let pool = self.pool.clone().filter(|_| rows >= 2 * SHARED_ROWS);
        Self {
            pool,
            ..Self::default()
        }
        .map(parts, work)
    }

    #[inline(always)]
    pub fn sort(&self, words: &mut [u64]) {
        match &self.pool {
            Some(pool) if words.len() >= 4 * SHARED_ROWS => {
                pool.install(|| words.par_sort_unstable())
            }
            _ => sort_words(words),
        }
    }

    /// The sum of `work` over runs of `rows`, for a job that must use idle cores by itself.
    /// Integers add up alike in any order.
    pub fn sum_over_rows(
        &self,
        rows: usize,
        work: impl Fn(Range<usize>) -> Vec<i64> + Sync,
    ) -> Vec<i64> {
        if rows < 2 * SHARED_ROWS {
            return work(0..rows);
        }
        let parts = self.map_runs(rows, SHARED_ROWS, &work);
        // No rows give the zeros that are left if the executor has stopped.
        parts.into_iter().fold(work(0..0), |mut total, part| {
            total
                .iter_mut()
                .zip(part)
                .for_each(|(sum, more)| *sum += more);
            total
        })
    }
}

static POOLS: Mutex<Vec<(u32, Arc<ThreadPool>)>> = Mutex::new(Vec::new());

/// This process's pool of `threads` threads.
///
/// A forked child inherits pools without their threads, so pools are keyed by process id and
/// the inherited ones are never touched. Call this with the GIL held: Python forks only under
/// the GIL, so no child can inherit the lock in its locked state.
pub fn pool(threads: usize) -> Result<Arc<ThreadPool>> {
    let process = std::process::id();
    let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    let known = pools
        .iter()
        .find(|(owner, pool)| *owner == process && pool.current_num_threads() == threads);
    if let Some((_, pool)) = known {
        return Ok(pool.clone());
    }
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|index| format!("sobol-cpi-{index}"))
        .build()
        .map(Arc::new)
        .map_err(|cause| Invalid(format!("cannot start {threads} threads: {cause}")))?;
    pools.push((process, pool.clone()));
    Ok(pool)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_the_order_of_the_jobs() {
        let squares = Executor::on(pool(3).unwrap()).map(0..100, |i| i * i);
        assert_eq!(squares, (0..100).map(|i| i * i).collect::<Vec<_>>());
    }

    #[test]
    fn a_stopped_executor_starts_no_more_jobs() {
        let executor = Executor::default();
        assert_eq!(executor.map(0..100, |_| executor.stop()).len(), 1);
    }
}
