//! Two instances of a service on one cluster.

use crate::harness::{Cluster, Process, Signal};

pub struct Pair {
    // Dropped in this order: the instances end before their cluster.
    instances: [Process; 2],
    pub cluster: Cluster,
}

impl Pair {
    pub fn start(cluster: Cluster, line: &str) -> Self {
        // No fault here lasts this long, so clients see only a delay.
        let line = format!("{line} --timeout 30");
        let mut instances = [(); 2].map(|()| Process::start(&mut cluster.command(&line)));
        instances.iter_mut().for_each(|it| drop(it.ready()));
        Self { instances, cluster }
    }

    /// The `nth` address in an instance's `ready` line.
    pub fn address(&self, instance: usize, nth: usize) -> String {
        let line = self.instances[instance].stdout();
        line.split_whitespace().nth(1 + nth).unwrap().into()
    }

    /// `kill -9`, to instance 0 and to the brick that founded the cluster.
    pub fn kill_first_instance_and_a_brick(&mut self) {
        self.instances[0].signal(Signal::KILL);
        self.cluster.kill([0]);
    }
}
