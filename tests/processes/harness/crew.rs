//! Threads that each repeat a step, with a client of their own, while a test harms the cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use ddslib::Client;

use super::{Cluster, wait_until};

#[derive(Default)]
pub struct Crew {
    stop: Arc<AtomicBool>,
    workers: Vec<(Arc<AtomicU64>, JoinHandle<()>)>,
}

impl Crew {
    /// Adds a thread. A step that panics fails the test.
    pub fn hire(&mut self, cluster: &Cluster, mut step: impl FnMut(&Client) + Send + 'static) {
        let (client, steps) = (cluster.client(), Arc::<AtomicU64>::default());
        let (stop, count) = (self.stop.clone(), steps.clone());
        let work = move || {
            while !stop.load(SeqCst) {
                step(&client);
                count.fetch_add(1, SeqCst);
            }
        };
        self.workers.push((steps, thread::spawn(work)));
    }

    /// Waits until every thread has made further steps.
    #[track_caller]
    pub fn progresses(&self) {
        let goals = Vec::from_iter(
            self.workers
                .iter()
                .map(|(steps, _)| steps.load(SeqCst) + 10),
        );
        wait_until("every worker makes progress", || {
            assert!(
                !self.workers.iter().any(|(_, it)| it.is_finished()),
                "a worker failed"
            );
            (self.workers.iter().zip(&goals)).all(|((steps, _), goal)| steps.load(SeqCst) >= *goal)
        });
    }

    /// Kills one brick, freezes the leader and kills all, and demands progress after each.
    pub fn outlives_faults(&self, cluster: &mut Cluster) {
        self.progresses();
        let status = cluster.settle();
        let bricks = status["bricks"].as_array().unwrap().len();
        let follower = (cluster.brick_at(&status["leader"]) + 1) % bricks;
        cluster.kill([follower]);
        self.progresses();
        cluster.restart([follower]);

        let leader = cluster.brick_at(&cluster.settle()["leader"]);
        cluster.freeze(leader);
        self.progresses();
        cluster.thaw(leader);
        cluster.settle();

        cluster.kill(0..bricks);
        cluster.restart(0..bricks);
        self.progresses();
    }

    /// Lets every thread end its step.
    pub fn dismiss(mut self) {
        self.stop.store(true, SeqCst);
        self.workers
            .drain(..)
            .for_each(|(_, thread)| thread.join().unwrap());
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}
