import { DAY, HOUR, SECOND } from "../duration.ts";
import { duration, integer, setting } from "./kinds.ts";

export const webhooks = {
  retry_after: setting(
    duration(100),
    5 * SECOND,
    "The wait after a first failure. It doubles with each one.",
  ),
  retry_cap: setting(duration(100), 6 * HOUR, "The longest wait between two attempts."),
  attempts: setting(integer(1, 1000), 24, "How often a delivery is tried before it is given up."),
  retention: setting(duration(SECOND), 30 * DAY, "How long a delivery is kept, sent or not."),
};
