// Trades to start from. The first is priced as the page opens.

const GREEKS = ["delta", "gamma", "vega", "rho", "theta"];
const stock = { type: "black_scholes", spot: 100, volatility: 0.3, rate: 0.05 };
const stocks = {
  type: "black_scholes",
  spot: [100, 95, 105],
  volatility: [0.25, 0.3, 0.2],
  rate: 0.05,
  correlation: 0.4,
};
const call = { option: "call", strike: 100, expiry: 1 };
const libor = {
  type: "lmm",
  tenor: 0.5,
  forwards: [0.04, 0.041, 0.042, 0.043, 0.044, 0.045],
  volatilities: [
    [0.2, 0.05],
    [0.19, 0.04],
    [0.18, 0.02],
    [0.17, 0],
    [0.16, -0.02],
  ],
};

export const TRADES = {
  "Asian call, far out of the money": {
    model: stock,
    product: { type: "asian", ...call, strike: 140, fixings: 64 },
    accuracy: { rel_tol: 1e-4 },
    greeks: GREEKS,
  },
  "Asian put, part fixed, with dates": {
    valuation_date: "2027-03-15",
    model: stock,
    product: {
      type: "asian",
      option: "put",
      strike: 100,
      expiry: "2027-07-02",
      fixings: ["2027-03-31", "2027-04-30", "2027-05-28", "2027-06-30"],
      past_fixings: [103.2, 98.7],
    },
    greeks: GREEKS,
  },
  "Asian straddle": {
    model: stock,
    product: { type: "asian", ...call, option: "straddle", fixings: 16 },
    greeks: GREEKS,
  },
  "Digital on a rare event": {
    model: stock,
    product: { type: "digital", ...call, strike: 300, payout: 1_000_000 },
    greeks: ["delta", "vega"],
  },
  "Down-and-out call": {
    model: stock,
    product: { type: "barrier", ...call, barrier: 85, kind: "down_out", monitoring: 52 },
    greeks: ["delta", "vega"],
  },
  "Call on the best of three": {
    model: stocks,
    product: { type: "basket", ...call, strike: 120, combine: "max" },
    greeks: ["delta", "vega"],
  },
  "Worst-of autocallable": {
    model: stocks,
    product: {
      type: "autocallable",
      expiry: 2,
      observations: 8,
      initial: [100, 100, 100],
      call_level: 1,
      coupon: 0.025,
      coupon_level: 0.8,
      memory: true,
      knock_in: 0.6,
      quantity: 1000,
    },
    greeks: ["delta"],
  },
  "Bermudan put": { model: stock, product: { type: "bermudan", option: "put", strike: 105, expiry: 1, exercises: 12 } },
  "Your own payoff": {
    model: stock,
    product: { type: "formula", expiry: 1, observations: 12, payoff: "max(mean(S) - 100, 0) * (max(S) < 150)" },
  },
  "Asian call under Heston": {
    model: { type: "heston", spot: 100, rate: 0.03, v0: 0.04, kappa: 1.5, theta: 0.05, sigma: 0.5, rho: -0.7 },
    product: { type: "asian", ...call, fixings: 12 },
    greeks: ["delta"],
  },
  "Call under local volatility": {
    model: { type: "local_vol", spot: 100, rate: 0.03, cev: { sigma: 2.5, beta: 0.5 } },
    product: { type: "european", ...call },
  },
  "Cap under CIR": {
    model: { type: "cir", r0: 0.04, kappa: 0.2, theta: 0.05, sigma: 0.08 },
    product: { type: "cap", option: "cap", strike: 0.045, start: 0.5, end: 3, tenor: 0.5, quantity: 1_000_000 },
  },
  "Swaption under the LIBOR model": {
    model: libor,
    product: { type: "swaption", option: "payer", strike: 0.045, expiry: 1, end: 3, quantity: 1_000_000 },
    greeks: ["delta", "vega"],
  },
};
