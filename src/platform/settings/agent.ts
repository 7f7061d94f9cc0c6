import { SECOND } from "../duration.ts";
import { LOG_LEVELS } from "../log.ts";
import { isAppName } from "../paths.ts";
import { address, duration, httpUrl, oneOf, optional, path, setting, text, textThat } from "./kinds.ts";

export const app = {
  name: optional(
    textThat("up to 64 letters, digits, dots, dashes and underscores", isAppName),
    "Names the data directory, keystore entries and service. Overrides the vendor file's `app_name`.",
  ),
};

export const log = {
  level: setting(oneOf(LOG_LEVELS), "info", "The least level that is logged."),
};

export const agent = {
  vendor: optional(path, "The vendor file. By default, the copy that the agent keeps in its data directory."),
  server_url: optional(httpUrl, "Overrides the server's address in the licence and the vendor file."),
  socket: optional(text, "The check socket. By default `agent.sock` in the data directory."),
  socket_group: optional(text, "A group, by name or number, whose members may check."),
  host_id_file: optional(
    path,
    "Holds the host id. By default `/var/db/uniqueid`, `/etc/machine-id` or the system's own.",
  ),
  label: optional(text, "How the vendor sees this machine. By default the hostname."),
  metrics_listen: optional(address, "Serves Prometheus metrics at `/metrics` on this address."),
};

export const network = {
  timeout: setting(duration(1), 15 * SECOND, "How long one request to the server may take."),
  proxy: optional(httpUrl, "Overrides `HTTPS_PROXY` and `HTTP_PROXY`. It may hold `user:password@`."),
  no_proxy: optional(text, "Overrides `NO_PROXY`."),
  ca_file: optional(path, "Certificates in PEM form to trust besides Node's own."),
};
