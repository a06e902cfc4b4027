enabled: true
seconds: null
batch: null
violation_share: 1.0e-5
confidence: 0.999
