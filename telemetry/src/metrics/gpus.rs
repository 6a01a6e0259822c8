//! Each GPU's figures. What the driver does not report is absent, not 0.

use prometheus::Result;
use proofmill_hwprofiles::{Health, Reading};

use super::set::MetricSet;

pub(super) fn report(readings: &[Reading], metrics: &MetricSet) -> Result<()> {
    let figure = |name, help, value: fn(&Reading) -> Option<f64>| {
        let gauge = metrics.gauge(name, help, &["gpu"])?;
        for (gpu, value) in readings.iter().filter_map(|it| Some((&it.gpu, value(it)?))) {
            gauge.with_label_values(&[gpu]).set(value);
        }
        Result::Ok(())
    };
    figure("gpu_utilization_ratio", "The share of time in which a kernel ran.", |it| {
        it.sensors.busy_percent.map(|percent| f64::from(percent) / 100.0)
    })?;
    figure("gpu_temperature_celsius", "Its temperature.", |it| it.sensors.celsius.map(f64::from))?;
    figure("gpu_memory_used_bytes", "Its memory in use.", |it| Some(it.memory_used? as f64))?;
    figure("gpu_memory_bytes", "All its memory.", |it| Some(it.memory? as f64))?;

    let health =
        metrics.gauge("gpu_health", "1 for the state that it is in.", &["gpu", "state"])?;
    for reading in readings {
        let set = |state, holds: bool| {
            health.with_label_values(&[reading.gpu.as_str(), state]).set(holds.into());
        };
        set("well", reading.health == Health::Well);
        set("paused", matches!(reading.health, Health::Paused(_)));
        set("set_aside", matches!(reading.health, Health::SetAside(_)));
    }
    Ok(())
}
