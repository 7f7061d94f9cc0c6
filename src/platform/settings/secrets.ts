import { DAY, SECOND } from "../duration.ts";
import { boolean, duration, integer, setting } from "./kinds.ts";

export const secrets = {
  rotate_every: setting(duration(SECOND), DAY, "On the server: how long each secret is the active one."),
  grace: setting(duration(), 7 * DAY, "On the server: how long after that its tokens are still accepted."),
  max_grace: setting(integer(1, 5), 3, "On the agent: how many secrets may be in grace at once."),
};

export const cleanup = {
  enabled: setting(boolean, true, "Whether the agent cleans up invalidated secrets by itself."),
  interval_seconds: setting(integer(1, 31_536_000), 3600, "The least time between two cleanups."),
  retention_days: setting(integer(0, 36_500), 30, "How long cleanup leaves an invalidated secret alone."),
  erase_invalidated: setting(boolean, false, "Whether cleanup then erases it. Its metadata stays."),
};

export const audit = {
  max_megabytes: setting(
    integer(1, 256),
    16,
    "The size of the agent's audit log. Validations get one half, and all other events the other.",
  ),
  validations_per_minute: setting(
    integer(0, 6000),
    60,
    "How many validations a minute are recorded one by one. The rest are summed.",
  ),
};
