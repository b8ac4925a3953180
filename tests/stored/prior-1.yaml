# The statistics behind a torchlda map. The current is the sum of the parts below.
# std: of one component of the velocity, in m/s. memory: the time to lose correlation by a factor e.
# elongation: an eddy's length over its width. direction: of its length, anticlockwise from east.
# period: positive for anticlockwise turning; an inertial one is set by the map's latitude.
# calibration: the factor on the posterior's covariance that made the error bars hold.
format_version: 1
eddies:
- {length_km: 5.911602, std: 0.02077092, memory_hours: 38.41986, divergent_share: 0.1767119, elongation: 1.562661, direction: -3.032733e-05, lasting: false}
- {length_km: 2.138602, std: 0.01270993, memory_hours: 923.4595, divergent_share: 0.07716398, elongation: 1.786794, direction: -0.0002342123, lasting: true}
- {length_km: 6.084978, std: 0.02810514, memory_hours: 923.4595, divergent_share: 0.07716398, elongation: 1.786794, direction: -0.0002342123, lasting: true}
oscillations:
- {length_km: .inf, std: 0.03643388, memory_hours: 104.9869, period_hours: .inf, inertial: false}
- {length_km: .inf, std: 0.1704393, memory_hours: 923.4595, period_hours: .inf, inertial: false}
slip: {std: 0.01529263, memory_hours: 13.22571, noise_std: 0.01098003, fix_error_metres: 9.32589}
wind_drift: {share: 0.0, degrees_to_the_right: 0.0}
floe_rotation: {gain: 0.0, error_per_second: 0.0}
calibration: 2.06172
