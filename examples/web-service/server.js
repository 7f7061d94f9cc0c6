// A web service that runs only while it is licensed, with one route that is sold separately.
// Usage: node server.js VENDOR_FILE AGENT_DATA_DIR [PORT]
import { createServer } from "node:http";
import { protect } from "leasehold/client";

const [vendor, dataDir, port = 8080] = process.argv.slice(2);

const server = createServer((request, response) => {
  // `license.features` stays up to date, so an upgrade takes effect without a restart.
  if (request.url !== "/reports") response.end("Welcome.\n");
  else if (license.features.reports === true) response.end("Sales are up.\n");
  else response.writeHead(402).end("Reports are not in your licence.\n");
});

const license = await protect({
  package: "pro",
  vendor,
  dataDir,
  // Lets requests in progress finish.
  onStop: () => new Promise((closed) => server.close(closed)),
});

server.listen(Number(port), "127.0.0.1", () =>
  console.log(`Serving http://127.0.0.1:${server.address().port}`),
);
