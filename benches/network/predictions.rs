//! How well a live gateway predicts its own frames, and what that costs it.

use std::time::Duration;

use sheaf_lab::Chain;

use crate::Options;
use crate::load::{self, DEVICE, FLOWS, Load, PAYLOAD, PROXY, Pace, SERVER};
use crate::report::Targets;

const QUANTITIES: [&str; 2] = ["packets_per_frame", "wait_mean"];
const HOLD: &str = "type: mtms, max_wait: 5ms, max_size: 1400";

/// What a gateway did over some windows of the models.
struct Watched {
    /// Of the last window, for each of [`QUANTITIES`].
    errors: [f64; 2],
    /// The processor time of the monitor's thread for each window.
    monitor: Duration,
    /// The same for all other threads.
    rest: Duration,
}

fn watch(pace: Pace, policy: &str, window: Duration) -> Watched {
    /// One to predict from, and one to be scored against.
    const WINDOWS: u32 = 2;
    eprintln!("predictions: {policy}");
    let chain = Chain::build();
    for router in [&chain.gateway, &chain.hub] {
        router.run("ip link set wan0 mtu 9000");
    }
    let mut pair = chain.pair();
    pair.configure_gateway(
        "mtu: 9000",
        &format!(
            "ports: [{{ type: udp, listen: '{PROXY}', to: '{SERVER}' }}]\n\
             classes: [{{ name: all, policy: {{ {policy} }} }}]\n\
             model: {{ window: {}ms }}",
            window.as_millis()
        ),
    );
    pair.configure_hub(&format!("allow: ['{SERVER}']"), "");
    load::apart(|| pair.start());

    let mut load = Load::new(&chain, FLOWS, vec![(DEVICE, PROXY)]);
    let gateway = pair.gateway.process();
    let times = || (gateway.thread_time("monitor"), gateway.cpu_time());
    // Windows begin with the first packet, so each now ends well inside the measurement.
    load.run(pace, window / 10);
    let before = times();
    load.run(pace, window * WINDOWS);
    let after = times();

    let metrics = pair.gateway.metrics();
    let error = |quantity| {
        let series =
            format!("sheaf_model_error_ratio{{model=\"renewal\",quantity=\"{quantity}\"}}");
        metrics.values(&series).first().copied().unwrap_or(f64::NAN)
    };
    let (monitor, all) = ((after.0 - before.0) / WINDOWS, (after.1 - before.1) / WINDOWS);
    Watched { errors: QUANTITIES.map(error), monitor, rest: all - monitor }
}

pub fn measure(options: &Options, out: &mut Targets) {
    // With trials of a second, that is the default window.
    let window = options.seconds * 10;
    let slow = watch(Pace::Poisson(2000), HOLD, window);
    for (quantity, error) in QUANTITIES.iter().zip(slow.errors) {
        out.at_most(format!("Poisson, 2000 packets/s: renewal's error in {quantity}"), error, 0.05);
    }
    let busy = watch(Pace::Poisson(50_000), HOLD, window);
    for (rate, watched) in [(2000, slow), (50_000, busy)] {
        let share = watched.monitor.div_duration_f64(watched.rest);
        out.at_most(format!("Poisson, {rate} packets/s: monitor's CPU / the rest"), share, 0.1);
    }

    // Size and timer close about as many frames each, which is the most work for the models.
    let large = format!("type: mtms, max_wait: 100ms, max_size: {}", 200 * (PAYLOAD + 2));
    let large = watch(Pace::Poisson(2000), &large, window);
    // A monitor that predicted nothing would be cheap.
    let cost = if large.errors[0].is_nan() { f64::NAN } else { large.monitor.as_secs_f64() * 1e3 };
    out.at_most("200 packets a frame: ms for a window's predictions", cost, 50.0);
}
