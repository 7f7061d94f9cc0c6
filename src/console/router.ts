/** The route is kept in the URL fragment, so the console works under any path that a reverse proxy gives it. */
import { useEffect, useState } from "preact/hooks";

export type Filters = Record<string, string | undefined>;

export interface Route {
  section: string;
  id: string | undefined;
  filters: Filters;
}

function currentRoute(): Route {
  const [path = "", query] = location.hash.slice(2).split("?");
  const [section = "", id] = path.split("/");
  // Unlike decodeURIComponent, this does not throw on a truncated link.
  const decoded = new URLSearchParams(`id=${id ?? ""}`).get("id") || undefined;
  return { section, id: decoded, filters: Object.fromEntries(new URLSearchParams(query)) };
}

/** A record's path in the admin API. With `#` in front, it is the address of its page. */
export function pathOf(section: "licenses" | "machines" | "webhooks", id: string): string {
  return `/${section}/${encodeURIComponent(id)}`;
}

export function withQuery(path: string, filters: Filters): string {
  const given = Object.entries(filters).filter((entry): entry is [string, string] => Boolean(entry[1]));
  return given.length > 0 ? `${path}?${new URLSearchParams(given)}` : path;
}

export function useRoute(): Route {
  const [route, setRoute] = useState(currentRoute);
  useEffect(() => {
    const follow = (): void => setRoute(currentRoute());
    addEventListener("hashchange", follow);
    follow();
    return () => removeEventListener("hashchange", follow);
  }, []);
  return route;
}

/** Changes this page's filters without adding a step to the browser's history. */
export function setFilters(changes: Filters): void {
  const { section, filters } = currentRoute();
  location.replace(withQuery(`#/${section}`, { ...filters, ...changes }));
}
