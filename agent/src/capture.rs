//! A running capture.

use std::{
    fmt,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use iomold_ebpf::{content::Hashed, ring::Record};
use iomold_events::{Batch, Setting, Timebase};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{
    Error,
    block::Tallies,
    btf,
    clock::{self, Clock},
    content::{self, Hashes},
    device::DeviceNumber,
    drops::{DropLog, Dropped},
    error::During,
    filter, host,
    layer::{LayerSource, Shared},
    layers,
    options::Options,
    priority::PriorityWatcher,
    probes::{Plan, ProbeCost, Probes, Role},
    ring::{Doorbell, Rings},
    ring_shape::Shape,
    streams::Streams,
    throttle::{Parts, Throttle},
};

/// Records read for one batch: few enough that the batch is still in cache when it is used.
const RECORDS_PER_BATCH: usize = 1024;
/// A probe reads the clock a moment before its record can be seen, so the newest are left to settle.
const SETTLING_NS: u64 = 500_000;
/// How long the end of a capture waits for the requests that are still in flight.
const GRACE_NS: u64 = 250_000_000;
const UPKEEP_INTERVAL_NS: u64 = 10_000_000_000;

/// Attached probes, and the state that turns their records into events.
pub struct Capture {
    probes: Probes,
    rings: Rings,
    /// The priority watcher takes it over.
    doorbell: Option<Doorbell>,
    priority_watcher: Option<PriorityWatcher>,
    throttle: Option<Throttle>,
    drops: DropLog,
    streams: Streams,
    hashes: Hashes,
    layers: Vec<Box<dyn LayerSource>>,
    /// For each kind of record, the index of the layer that takes it.
    owners: [usize; 256],
    batch: Batch,
    clock: Clock,
    origin_ns: u64,
    origin_unix_ns: Option<i64>,
    read_until_ns: u64,
    end_ns: u64,
    next_upkeep_ns: u64,
    skipped_runs: u64,
    /// The kernel times BPF programs while this is open.
    _timing: Option<OwnedFd>,
}

impl Capture {
    /// Attaches the probes. Every request issued after this returns is reported or counted as lost.
    pub fn start(options: &Options) -> Result<Self, Error> {
        let mut capture = Self::prepare(options)?;
        (capture.origin_ns, capture.origin_unix_ns) =
            (capture.clock.now_ns(), clock::unix_now_ns());
        capture.probes.attach(&[Role::Begins, Role::Ends])?;
        for layer in &mut capture.layers {
            layer.start()?;
        }
        Ok(capture)
    }

    /// All but attaching.
    pub(crate) fn prepare(options: &Options) -> Result<Self, Error> {
        let chosen = filter::chosen_paths(options)?;
        let filter = filter::build(options, &chosen)?;
        let shape = Shape::new(options.buffer_bytes)?;
        let (types, btrfs_types) = (btf::read()?, btf::read_module("btrfs"));
        let mut plan = Plan::new(&types)?;
        let layout = plan.add_layout("LAYOUT")?;
        plan.set("HASH_ONE_IN", &options.hashing.map_or(0, |hashing| hashing.one_in.get()));
        let mut content_layout = None;
        if options.hashing.is_some() && layers::has_block_layer(options) {
            plan.add_hooks(content::HOOKS)?;
            content_layout = Some(plan.add_layout("CONTENT_LAYOUT")?);
        }
        layers::plan(&mut plan, options, btrfs_types.as_deref(), &chosen)?;
        if options.max_cpu.is_some() {
            Tallies::plan(&mut plan, &layout);
        }
        if !host::may_load_probes() {
            return Err(Error::Unprivileged);
        }
        let mut probes = Probes::load(plan, &filter, &shape)?;
        content_layout.map_or(Ok(()), |layout| content::calibrate(&mut probes, &layout))?;
        let rings = Rings::map(&mut probes, &shape)?;
        let doorbell = Doorbell::open(&mut probes)?;
        let drops = DropLog::open(&mut probes, &shape)?;
        let throttle = match options.max_cpu {
            Some(share) => Some(Throttle::new(share, Tallies::open(&mut probes, &layout)?)),
            None => None,
        };

        let timing = options.times_probes.then(|| aya::sys::enable_stats(aya::sys::Stats::RunTime));

        let mut host = host::describe();
        host.name = options.host.clone().unwrap_or(host.name);
        let setting = Setting {
            host: Some(host),
            filtered_by_submitter: !(options.pids.is_empty() && options.cgroups.is_empty()),
            ..Setting::default()
        };
        // What was asked for is in the model even if it stays idle.
        let mut streams = Streams::new(setting);
        for device in &filter.devices.values[..filter.devices.len as usize] {
            streams.of_number(DeviceNumber(*device as u32));
        }
        for path in &chosen {
            streams.of_file_system(path.device);
        }

        let layers = layers::open(options, &layout, shape.cpus(), chosen)?;
        let mut owners = [usize::MAX; 256];
        for (index, layer) in layers.iter().enumerate() {
            for kind in layer.kinds() {
                owners[usize::from(*kind)] = index;
            }
        }

        Ok(Self {
            probes,
            rings,
            doorbell: Some(doorbell),
            priority_watcher: None,
            throttle,
            drops,
            streams,
            hashes: Hashes::new(options.hashing),
            layers,
            owners,
            batch: Batch::default(),
            clock: Clock::new(),
            origin_ns: 0,
            origin_unix_ns: None,
            read_until_ns: 0,
            end_ns: u64::MAX,
            next_upkeep_ns: UPKEEP_INTERVAL_NS,
            skipped_runs: 0,
            _timing: timing.transpose().during("time the probes, which needs CAP_SYS_ADMIN")?,
        })
    }

    /// Has the calling thread, which is to drain this capture until it ends, run on spare CPU time
    /// while there is enough of that. A thread or process that it starts meanwhile may inherit this.
    ///
    /// It does nothing without `CAP_SYS_NICE` or an `RLIMIT_NICE` that allows the way back; nor with
    /// the NFS layer, whose buffers only the draining thread can see.
    pub fn give_way(&mut self) -> Result<(), Error> {
        let has_other_buffers = self.layers.iter().any(|layer| layer.interest().is_some());
        if let Some(doorbell) =
            self.doorbell.take_if(|_| !has_other_buffers && PriorityWatcher::is_possible())
        {
            self.priority_watcher = Some(
                PriorityWatcher::start(doorbell, self.rings.levels.clone())
                    .during("start a thread")?,
            );
        }
        Ok(())
    }

    /// How the events' times count.
    pub fn timebase(&self) -> Timebase {
        Timebase::at(self.origin_unix_ns)
    }

    /// The time now, on the events' clock.
    pub fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.now_ns())
    }

    /// The share of the fullest CPU's buffer that is unread.
    pub fn buffer_use(&self) -> f64 {
        self.rings.levels.fullest()
    }

    /// What each probe of the block and syscall layers has cost so far.
    pub fn probe_costs(&self) -> Vec<ProbeCost> {
        self.probes.costs()
    }

    /// Sleeps until the rings need draining, `interrupt` is readable, or `timeout` has passed.
    pub fn wait(&self, timeout: Duration, interrupt: BorrowedFd<'_>) -> Result<(), Error> {
        let mut bells = vec![
            self.doorbell.as_ref().map(AsFd::as_fd),
            self.priority_watcher.as_ref().map(AsFd::as_fd),
        ];
        let mut pace = timeout;
        for (bell, patience) in self.layers.iter().filter_map(|layer| layer.interest()) {
            bells.push(bell);
            pace = pace.min(patience);
        }
        let is_overdrawn = self.is_overdrawn();
        let watched = bells.into_iter().flatten().filter(|_| !is_overdrawn).chain([interrupt]);
        let pace = if is_overdrawn { timeout } else { pace };
        let pace = self.throttle.as_ref().map_or(pace, |throttle| pace.min(throttle.patience()));
        let mut watched: Vec<_> =
            watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        match poll(&mut watched, Timespec::try_from(timeout.min(pace)).ok().as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
            Err(error) => Err(error).during("wait for the probes"),
        }
    }

    /// Hands what has happened so far to `sink`, in one batch or more. What arrives meanwhile is
    /// left for the next call, so a flood cannot keep this from returning.
    pub fn drain(&mut self, mut sink: impl FnMut(&mut Batch)) -> Result<(), Error> {
        if let Some(doorbell) = &mut self.doorbell {
            doorbell.reset();
        }
        if let Some(priority_watcher) = &mut self.priority_watcher {
            priority_watcher.reset();
        }
        self.probes.flush_log();
        if self.is_overdrawn() {
            return self.steer();
        }
        let now_ns = self.now_ns();
        if now_ns >= self.next_upkeep_ns {
            self.upkeep(now_ns);
        }

        for layer in &mut self.layers {
            layer.read(self.origin_ns, self.clock.now_ns() - self.origin_ns, &mut self.streams)?;
        }
        self.look_for_drops()?;
        let limit_ns = self.origin_ns + now_ns.saturating_sub(SETTLING_NS);
        loop {
            if let Some(priority_watcher) = &self.priority_watcher {
                priority_watcher.step_aside();
            }
            self.batch.is_backed_up = self.rings.levels.is_backed_up();
            let has_dropped = self.rings.levels.dropped() > 0;
            let (streams, hashes) = (&mut self.streams, &mut self.hashes);
            let shared = &mut Shared { streams, hashes, has_dropped };
            let progress = self.rings.read(limit_ns, RECORDS_PER_BATCH, |entry| {
                let time_ns = entry.time_ns.saturating_sub(self.origin_ns);
                if entry.kind == Hashed::KIND {
                    shared.hashes.accept(entry.record());
                } else if let Some(layer) =
                    self.layers.get_mut(self.owners[usize::from(entry.kind)])
                {
                    layer.accept(entry, time_ns, shared);
                }
            });
            let until_ns = progress.until_ns.saturating_sub(self.origin_ns).min(self.end_ns);
            self.read_until_ns = until_ns;
            self.steer()?;
            let is_last = !progress.has_more || self.is_overdrawn();
            self.release(until_ns);
            self.report_drops_before(self.batch.until_ns);
            self.streams.announce(&mut self.batch);
            sink(&mut self.batch);
            self.batch.clear();
            if is_last {
                return Ok(());
            }
        }
    }

    /// Detaches the probes and hands over the rest. The last batch's `until_ns` is the capture's end.
    pub fn finish(mut self, mut sink: impl FnMut(&mut Batch)) -> Result<(), Error> {
        self.probes.detach(Role::Begins);
        self.end_ns = self.now_ns();
        self.priority_watcher = None;
        let throttle = self.throttle.take();
        loop {
            std::thread::sleep(Duration::from_nanos(4 * SETTLING_NS));
            self.drain(&mut sink)?;
            let is_idle = self.layers.iter().all(|layer| layer.is_idle(self.end_ns));
            let is_done = is_idle || self.now_ns() > self.end_ns + GRACE_NS;
            if is_done && self.read_until_ns == self.end_ns {
                break;
            }
        }
        self.upkeep(self.end_ns);
        throttle
            .map_or(Ok(()), |mut throttle| throttle.finish(&mut self.streams, &mut self.batch))?;
        self.batch.until_ns = self.end_ns;
        let shared = &mut Shared {
            streams: &mut self.streams,
            hashes: &mut self.hashes,
            has_dropped: false,
        };
        for layer in &mut self.layers {
            layer.finish(&mut self.batch, shared);
        }
        self.look_for_drops()?;
        self.report_drops_before(u64::MAX);
        self.streams.refresh_all();
        self.streams.announce(&mut self.batch);
        sink(&mut self.batch);
        Ok(())
    }

    /// Fills the batch, which ends where the first layer still has to wait.
    fn release(&mut self, now_ns: u64) {
        let horizons = self.layers.iter().map(|layer| layer.horizon(now_ns));
        self.batch.until_ns = horizons.fold(now_ns, u64::min).max(self.batch.until_ns);
        let shared = &mut Shared {
            streams: &mut self.streams,
            hashes: &mut self.hashes,
            has_dropped: false,
        };
        for layer in &mut self.layers {
            layer.release(now_ns, &mut self.batch, shared);
        }
    }

    fn look_for_drops(&mut self) -> Result<(), Error> {
        if self.drops.look(self.rings.levels.dropped(), self.clock.now_ns())? {
            for layer in &mut self.layers {
                layer.note_drops();
            }
        }
        Ok(())
    }

    /// Each loss goes into the batch that covers its time, so it reaches the right segment.
    fn report_drops_before(&mut self, end_ns: u64) {
        while let Some(Dropped { time_ns, device, drops }) =
            self.drops.take_before(end_ns.saturating_add(self.origin_ns))
        {
            self.streams.lose(
                device,
                drops,
                time_ns.saturating_sub(self.origin_ns).min(self.end_ns),
            );
        }
    }

    fn steer(&mut self) -> Result<(), Error> {
        let Some(throttle) = &mut self.throttle else { return Ok(()) };
        let parts = Parts {
            levels: &self.rings.levels,
            layers: &mut self.layers,
            streams: &mut self.streams,
            batch: &mut self.batch,
        };
        throttle.steer(self.clock.now_ns() - self.origin_ns, self.read_until_ns, parts)
    }

    fn is_overdrawn(&self) -> bool {
        self.throttle.as_ref().is_some_and(|throttle| throttle.budget.is_overdrawn())
    }

    fn upkeep(&mut self, now_ns: u64) {
        self.next_upkeep_ns = now_ns + UPKEEP_INTERVAL_NS;
        let total = self.probes.skipped_runs().max(self.skipped_runs);
        self.batch.skipped_probe_runs += total - std::mem::replace(&mut self.skipped_runs, total);
        let shared = &mut Shared {
            streams: &mut self.streams,
            hashes: &mut self.hashes,
            has_dropped: false,
        };
        for layer in &mut self.layers {
            layer.upkeep(now_ns, shared);
        }
        self.streams.refresh_some();
    }

    fn now_ns(&self) -> u64 {
        self.clock.now_ns() - self.origin_ns
    }
}

impl fmt::Debug for Capture {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Capture").field("elapsed", &self.elapsed()).finish_non_exhaustive()
    }
}
