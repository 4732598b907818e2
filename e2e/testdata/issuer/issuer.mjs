// Serves oidc-provider as a WLCG issuer: node issuer.mjs FOLDER HOST:PORT, where FOLDER has its node_modules.
// Any name and password log in. The client "gaggle" has the device flow, and each of its refresh tokens works once.
// The client "robot" gets a token for any audience, scope and lifetime that it asks for.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { createRequire } from "node:module";

const [folder, address] = process.argv.slice(2);
const { default: Provider } = await import(createRequire(folder + "/").resolve("oidc-provider"));
const scope = "compute.read compute.create compute.modify compute.cancel storage.read:/";
const newKey = (type, options) => ({ ...generateKeyPairSync(type, options).privateKey.export({ format: "jwk" }), kid: randomUUID() });
const withoutRedirects = { redirect_uris: [], response_types: [] };

const provider = new Provider("http://" + address, {
  jwks: { keys: [newKey("rsa", { modulusLength: 2048 }), newKey("ec", { namedCurve: "P-256" })] },
  clients: [
    { client_id: "gaggle", token_endpoint_auth_method: "none", grant_types: ["urn:ietf:params:oauth:grant-type:device_code", "refresh_token"], ...withoutRedirects },
    { client_id: "robot", client_secret: "robot", grant_types: ["client_credentials"], ...withoutRedirects },
  ],
  findAccount: (_, name) => ({ accountId: name, claims: () => ({ sub: name }) }),
  extraTokenClaims: () => ({ "wlcg.ver": "1.0", "wlcg.groups": ["/cms"] }),
  rotateRefreshToken: true,
  ttl: { AccessToken: 12, ClientCredentials: (ctx) => Number(ctx.oidc.body.lifetime) },
  features: {
    deviceFlow: { enabled: true },
    clientCredentials: { enabled: true },
    revocation: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_, audience, client) => ({
        audience, scope, accessTokenFormat: "jwt", jwt: { sign: { alg: client.clientId === "robot" ? "ES256" : "RS256" } },
      }),
    },
  },
});
const [host, port] = address.split(":");
provider.listen(Number(port), host, () => console.log("serving"));
